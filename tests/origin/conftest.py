import ssl

import pytest


@pytest.fixture
def any_certificate():
    """TLS for a bare client of the rig's origin, whose certificate is its own."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context
