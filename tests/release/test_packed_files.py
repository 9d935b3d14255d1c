from tests.namespaces import run_isolated
from tests.release.test_releases import every_release, require


@every_release
def test_releases_get_plain_files_and_their_caches_serve_until_they_are_replaced(version):
    require(version)
    run_isolated("tests.release.packed", version)
