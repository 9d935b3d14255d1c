import dataclasses
import json
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.cli import run
from cachedaemon.errors import UserError
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.off_peak import NIGHT, Schedule, parse_schedule
from cachedaemon.host.settings.options import Setting, daemon_command
from cachedaemon.host.settings.text_file import read_toml
from cachedaemon_origin.cli import serve
from cachedaemon_relay.cli import relay


@dataclasses.dataclass(frozen=True, kw_only=True)
class Example:
    state: Path
    cache_size: int
    invite: str | None = None
    sync: tuple[str, ...] = ()
    trash: bool = True
    off_peak: Schedule = NIGHT


@daemon_command(
    "device",
    Example,
    Setting("cache_size", kinds.SIZE, "."),
    Setting("invite", kinds.INVITE, "."),
    Setting("sync", kinds.many(kinds.text("PATTERN")), "."),
    Setting("trash", kinds.SWITCH, "."),
    Setting("off_peak", kinds.SCHEDULE, "."),
)
def example(settings):
    raise NotImplementedError


TOML = """# Ångström's device
state = "/s"
cache_size = "2 gb"
invite = '''ab
 cd'''
sync = ["a b", "*.c"]
trash = false
off-peak = ["Mon 1-2", "3-4"]
"""
EXPECTED = Example(
    state=Path("/s"),
    cache_size=2 * 10**9,
    invite="abcd",
    sync=("a b", "*.c"),
    trash=False,
    off_peak=parse_schedule("Mon 1-2; 3-4"),
)


@pytest.fixture
def gather(tmp_path):
    def gather(*arguments, file=None):
        config = None if file is None else tmp_path / "device.toml"
        if config:
            config.write_bytes(file if isinstance(file, bytes) else file.encode())
        return example.gather(example.make_context("run", list(arguments)).params, config)

    return gather


@pytest.mark.parametrize("command", [run, serve, relay])
def test_every_field_of_a_role_is_an_option(command):
    fields = [field.name for field in dataclasses.fields(command.record)]
    assert sorted(setting.field for setting in command.settings) == sorted(fields)


def test_flags_variables_and_the_file_agree(gather, monkeypatch):
    assert gather(file=TOML) == EXPECTED
    flags = ["--state=/s", "--cache-size=2GB", "--invite=ab\ncd", "--sync=a b", "--sync=*.c"]
    assert gather(*flags, "--no-trash", "--off-peak=Mon 1-2", "--off-peak=3-4") == EXPECTED
    variables = {"STATE": "/s", "CACHE_SIZE": "2GB", "INVITE": "abcd", "SYNC": "a b;*.c"}
    for name, value in {**variables, "TRASH": "no", "OFF_PEAK": "Mon 1-2; 3-4"}.items():
        monkeypatch.setenv(f"CACHEDAEMON_{name}", value)
    assert gather() == EXPECTED


def test_a_flag_beats_a_variable_which_beats_the_file(gather, monkeypatch):
    assert gather(file="cache-size = 0").cache_size == 0
    monkeypatch.setenv("CACHEDAEMON_CACHE_SIZE", "2")
    assert gather(file="cache-size = 1").cache_size == 2
    assert gather("--cache-size=3", file="cache-size = 1").cache_size == 3


def test_what_is_not_given_takes_the_records_default(gather):
    assert gather("--state=/s", "--cache-size=1") == Example(state=Path("/s"), cache_size=1)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(gather, encoding, mark):
    assert gather(file=(mark + TOML).replace("\n", "\r\n").encode(encoding)) == EXPECTED


def test_a_relative_path_in_the_file_starts_at_the_file(gather, tmp_path):
    assert gather("--cache-size=1", file='state = "here"').state == tmp_path / "here"


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ('cash-size = "1GB"', "no setting 'cash-size'; did you mean 'cache-size'"),
        ("[device]\ncache-size = 1", "need no section"),
        ("cache-size = 1\ncache_size = 2", "twice"),
        ("cache-size = 2GB", "not TOML.*line 1"),
        ("cache-size = [1, 2]", "no single value"),
        ('cache-size = "lots"', "cache-size in .*device.toml: 'lots' is not a size"),
        (b'sync = "caf\xe9"\n', "'sync' in .* save it as UTF-8"),
        ('sync = "\u8868"'.encode("cp932"), "save it as UTF-8"),
        ("```toml\ncache-size = 1\n```", "remove the lines"),
        ("cache-size = \u201c1GB\u201d", "curly quotes"),
        ('state = "C:\\data"', "single quotes"),
        ("", "missing --cache-size"),
    ],
)
def test_a_mistake_in_the_file_is_named(gather, file, cause):
    with pytest.raises(UserError, match=cause):
        gather(file=file)


def test_a_legacy_code_page_in_a_comment_does_no_harm(gather):
    assert gather(file=TOML.encode("cp1252")) == EXPECTED


def test_pasted_spaces_and_a_wrapped_invite_read_as_clean_ones(gather):
    file = 'cache-size\xa0=\xa01\ninvite = "cachedaemon1-ab\n  cd"\nsync = "a\xa0b"'
    settings = gather(file=file)
    assert (settings.invite, settings.sync) == ("cachedaemon1-abcd", ("a\xa0b",))


@given(st.text("a #='\"\\\n\xa0\u3000"))
def test_tidying_changes_no_value_and_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "tidied.toml"
    quoted = json.dumps(text, ensure_ascii=False)
    path.write_text(f'# it\'s\na = {quoted}\nb =\xa0""{quoted}""')
    assert read_toml(path) == {"a": text, "b": text}
    path.write_text(text)
    with suppress(UserError):
        read_toml(path)
