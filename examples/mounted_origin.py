"""An origin inside another aiohttp program, under the prefix /cache.

python examples/mounted_origin.py CATALOG STATE PORT
cachedaemon origin invite --state STATE
"""

import sys
from pathlib import Path

from aiohttp import web

from cachedaemon_origin.keys import tls_context
from cachedaemon_origin.server import create_app
from cachedaemon_origin.settings import OriginSettings


async def home(request: web.Request) -> web.Response:
    return web.Response(text="The rest of your site\n")


catalog, state, port = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
settings = OriginSettings(state=state, catalog=catalog, url=f"https://127.0.0.1:{port}/cache")

app = web.Application()
app.router.add_get("/", home)
app.add_subapp("/cache", create_app(settings))
web.run_app(app, host="127.0.0.1", port=port, ssl_context=tls_context(state))
