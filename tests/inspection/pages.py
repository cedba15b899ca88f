"""Talking to the server and to its page."""

import http.client
import json
import runpy
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

tools = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "browser.py")))
press, served, settled = tools.press, tools.served, tools.settled


def ask(address, name, body=None, **headers):
    parts = urlsplit(address)
    with closing(http.client.HTTPConnection(parts.netloc)) as connection:
        path = name if name.startswith("/") else parts.path + name
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def stored(folder, inspector):
    with closing(sqlite3.connect(folder / "decisions.sqlite")) as database:
        query = "SELECT action, grade, line, comment FROM decisions WHERE inspector = ?"
        return database.execute(query, [inspector]).fetchall()


def number(page):
    return int(page.inner_text("#title").split()[1])


def hold(page, name):
    """Keep back the page's next request of this name. Playwright's routes can start too late for that."""
    page.evaluate(
        """(name) => {
            const send = fetch;
            window.fetch = (address, options) => address !== name ? send(address, options) : new Promise(
                (resolve) => {
                    window.fetch = send;
                    window.release = () => resolve(send(address, options));
                    document.body.dataset.held = name;
                });
        }""",
        name,
    )


def held(page):
    """Wait for the request that `hold` keeps back, and return the function that lets it go."""
    page.wait_for_selector("body[data-held]", timeout=120_000)
    return lambda: page.evaluate("() => release()")
