"""The status page in headless Chromium, served by real monitors."""

import json
import re
import unittest
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from playwright.sync_api import Browser, Error, Locator, Page, Request, Route, expect

from browser import chromium
from cluster import PATIENCE_SECONDS, Cluster, fetch
from tools import require_equal, run, wait_for

HOST = "rack/1:node.a"
MARKUP = "</h3><img src=x onerror=alert(1)>&amp;#"

browser: Browser


def setUpModule() -> None:
    global browser
    stack = ExitStack()
    unittest.addModuleCleanup(stack.close)
    browser = stack.enter_context(chromium())


def address_of(cluster: Cluster) -> str:
    return f"http://{cluster.addresses['monitor-0']}/"


@contextmanager
def tab(base: str, *, expects_refusals: bool = False) -> Iterator[Page]:
    """Nothing that happens in it may log an error, open a dialog, or ask for anything but a GET under `base`."""
    faults: list[str] = []

    def check(request: Request) -> None:
        if request.method != "GET" or not request.url.startswith(base) or "shoal1_" in request.url:
            faults.append(f"{request.method} {request.url}")

    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE_SECONDS * 1000)
        context.on("request", check)
        context.on("weberror", lambda error: faults.append(str(error.error)))
        context.on("dialog", lambda dialog: faults.append(dialog.message))
        context.on("console", lambda message: faults.append(message.text))
        yield context.new_page()
    # The browser itself logs each request that fails.
    faults = [it for it in faults if not (expects_refusals and it.startswith("Failed to load resource"))]
    require_equal(faults, [], "what went wrong in the browser")


def cell(page: Page, pgid: str) -> Locator:
    return page.locator(f'[id="pg-{pgid}"]')


def enter(page: Page, token: str | None) -> None:
    page.get_by_label("Token").fill(token or "")
    page.keyboard.press("Enter")


class Recovery(unittest.TestCase):
    def test_the_page_follows_a_cluster_from_empty_through_a_recovery(self) -> None:
        with Cluster(monitors=1, osds=0) as self.cluster, tab(address_of(self.cluster)) as self.page:
            self.page.goto(address_of(self.cluster))
            expect(self.page.locator("#pgs")).to_contain_text("There is no pool yet")
            expect(self.page.locator("#osds")).to_contain_text("No OSD has joined yet")
            self.fill_cluster()
            self.check_forecast()
            self.check_keyboard()
            self.lose_an_osd()
            self.check_that_names_stay_text()
            self.check_throttled_recovery()
            self.finish_recovery()

    def fill_cluster(self) -> None:
        self.cluster.add_osd(HOST, "zone-0")
        for index in range(1, 4):
            self.cluster.add_osd(zone=f"zone-{index}")
        self.cluster.create_pool(pg_num=32)
        self.cluster.put({f"object-{index}": bytes([index]) * 20_000 for index in range(256)})
        expect(self.page.locator(".cells .clean")).to_have_count(32)
        expect(self.page.locator("#health")).to_contain_text("HEALTH_OK")
        expect(self.page.locator("#safety .figure")).to_contain_text("3 copies")
        expect(self.page.locator("#capacity")).to_contain_text("4.9 MiB, 256 objects")

    def check_forecast(self) -> None:
        page, inspector = self.page, self.page.locator("#inspector")
        page.locator("#osds").get_by_role("link", name=HOST, exact=True).click()
        expect(inspector.locator("h2")).to_have_text(f"Host {HOST}")
        expect(inspector).to_contain_text("It is OK to stop")
        self.expect_to_say(inspector, lambda: self.cluster.call("GET /v1/what-if?down=0&out=0")["summary"])
        elsewhere = [pg for pg in self.cluster.call("GET /v1/pgs") if 0 not in pg["up"]]
        expect(page.locator(".cells .elsewhere")).to_have_count(len(elsewhere))
        page.keyboard.press("Escape")
        expect(inspector).to_contain_text("Select a PG")

    def check_keyboard(self) -> None:
        self.page.get_by_role("listbox", name="PGs of pool data").focus()
        for key, pgid in [("Home", "1.0"), ("ArrowRight", "1.1"), ("End", "1.1f"), ("ArrowLeft", "1.1e")]:
            self.page.keyboard.press(key)
            expect(self.page.get_by_role("option", selected=True)).to_have_accessible_name(f"{pgid} active+clean")
            expect(self.page.locator("#inspector h2")).to_have_text(f"PG {pgid}")

    def lose_an_osd(self) -> None:
        page = self.page
        affected = [pg["pgid"] for pg in self.cluster.call("GET /v1/pgs") if 3 in pg["up"]]
        self.cluster.kill("osd-3")
        expect(page.locator(".cells .degraded")).to_have_count(len(affected))
        expect(page.locator("#safety .figure")).to_contain_text("2 copies")
        expect(page.locator(".osd", has_text="osd.3")).to_contain_text("down, in")
        expect(page.locator("#events .grave")).to_contain_text("osd.3")
        page.locator("#checks summary", has_text="PG_DEGRADED").click()
        expect(page.locator("#checks [open] li").first).to_contain_text("osd.3 is down")
        cell(page, affected[0]).click()
        self.expect_explanation(affected[0], "osd_down")

    def check_that_names_stay_text(self) -> None:
        """Monitors refuse such names, so they are put into real answers on the way."""

        def rename(route: Route) -> None:
            answer = self.cluster.send("monitor-0", f"GET /v1/{route.request.url.split('/v1/')[1]}").decode()
            route.fulfill(body=re.sub(r'(host-3|zone-3|(?<=")data(?="))', rf"\1{MARKUP}", answer))

        with tab(address_of(self.cluster)) as page:
            page.route("**/v1/**", rename)
            page.goto(address_of(self.cluster))
            expect(page.locator("#pgs")).to_contain_text(f"data{MARKUP}")
            expect(page.locator("#osds")).to_contain_text(f"zone-3{MARKUP}")
            page.locator("#osds").get_by_role("link", name=f"host-3{MARKUP}").click()
            for panel in ["#checks", "#events", "#inspector h2", "#inspector dl"]:
                expect(page.locator(panel)).to_contain_text(f"host-3{MARKUP}")
            expect(page.locator("main img")).to_have_count(0)
            page.unroute_all(behavior="ignoreErrors")

    def check_throttled_recovery(self) -> None:
        page = self.page
        # Each OSD takes one turn, and then sleeps until the option changes.
        self.cluster.configure(osd_max_backfills=1, osd_recovery_max_single_start=1, osd_recovery_sleep=3600)
        self.cluster.call("POST /v1/osds/3/out")
        expect(page.locator(".cells .healing").first).to_be_visible()
        expect(page.locator(".cells .degraded, .cells .peering")).to_have_count(0)
        self.expect_to_say(
            page.locator("#recovery"),
            lambda: [f", {self.cluster.call('GET /v1/status')['recovery']['objects_remaining']} objectsCopies"],
        )
        expect(page.locator("#checks [open] li").first).to_contain_text("recover")

        def shown_queue() -> Any:
            dump = max(self.cluster.call("GET /v1/reservations"), key=lambda it: len(queue_of(it)))
            row = page.locator("#reservations tr", has=page.get_by_role("link", name=f"osd.{dump['osd']}"))
            shown = [row.locator(f"td:nth-child({column}) a").all_inner_texts() for column in (2, 3)]
            held = [it["item"] for it in dump["local_reservations"]["in_progress"]]
            return len(queue_of(dump)) >= 3 and shown == [held, queue_of(dump)[:5]] and dump

        longest = wait_for("the page to show the longest queue", shown_queue, PATIENCE_SECONDS)
        osd, self.waiting = longest["osd"], queue_of(longest)[-1]

        def place_by_its_osd() -> list[str]:
            queue = queue_of(json.loads(self.cluster.send(f"osd-{osd}", "GET /v1/admin/dump_recovery_reservations")))
            return [f"a local slot on osd.{osd}", f"number {queue.index(self.waiting) + 1} of {len(queue)} in"]

        cell(page, self.waiting).click()
        self.expect_explanation(self.waiting, "local_slot")
        self.expect_to_say(page.locator("#inspector"), place_by_its_osd)

        self.assertTrue(page.url.endswith(f"#pg={self.waiting}"), page.url)
        page.reload()
        self.expect_explanation(self.waiting, "local_slot")
        page.set_viewport_size({"width": 360, "height": 700})
        expect(page.locator("#inspector .verdict")).to_be_in_viewport()
        self.assertEqual(page.evaluate("document.documentElement.scrollWidth"), 360)
        page.set_viewport_size({"width": 1280, "height": 720})

    def finish_recovery(self) -> None:
        page = self.page
        page.get_by_role("listbox").focus()
        self.cluster.configure(osd_recovery_sleep=5)
        expect(page.locator("#recovery .figure")).to_contain_text(re.compile(r"\d[sm] left\d+%"))
        self.cluster.configure(osd_recovery_sleep=0, osd_max_backfills=4)
        expect(page.locator(".cells .clean")).to_have_count(32)
        self.expect_explanation(self.waiting, "clean")
        expect(page.locator("#recovery")).to_contain_text("Nothing to move")
        expect(page.locator("#reservations")).to_contain_text("No PG holds a slot")
        expect(page.locator("#safety .figure")).to_contain_text("3 copies")
        expect(page.get_by_role("listbox")).to_be_focused()
        expect(cell(page, self.waiting)).to_have_attribute("aria-selected", "true")

    def expect_explanation(self, pgid: str, cause: str) -> None:
        def sentences() -> list[str]:
            said = self.cluster.call(f"GET /v1/pgs/{pgid}/explain")
            require_equal(said["cause"], cause, f"the cause of {pgid}")
            return [f"PG {pgid}", said["state"], said["summary"], said["safety"], *said["advice"]]

        self.expect_to_say(self.page.locator("#inspector"), sentences)

    def expect_to_say(self, panel: Locator, sentences: Callable[[], list[str]]) -> None:
        def compare() -> bool:
            wanted, shown = sentences(), (panel.text_content() or "").replace("`", "")
            require_equal([it for it in wanted if it.replace("`", "") not in shown], [], f"lacking from {shown!r}")
            return bool(wanted)

        wait_for("the page to say what the monitor does", compare, PATIENCE_SECONDS)


def queue_of(dump: Any) -> list[str]:
    return [it["item"] for queue in dump["local_reservations"]["queues"] for it in queue["items"]]


class Connection(unittest.TestCase):
    def test_old_data_is_never_shown_as_live(self) -> None:
        with Cluster(osds=0) as cluster, tab(address_of(cluster), expects_refusals=True) as page:
            page.goto(address_of(cluster))
            for lost, words in [(["monitor-1", "monitor-2"], "has no quorum"), (["monitor-0"], "does not answer")]:
                expect(page.locator("#pulse")).to_contain_text("Live")
                expect(page.locator("#trouble")).to_be_empty()
                for name in lost:
                    cluster.kill(name)
                expect(page.locator("#trouble")).to_contain_text(words)
                expect(page.locator("#trouble")).to_contain_text("may no longer be true")
                expect(page).to_have_title("Not live · Shoal")
                expect(page.locator("main")).to_have_class("old")
                for name in lost:
                    cluster.restart(name)
            expect(page.locator("#pulse")).to_contain_text("Live")

    def test_the_page_obeys_tokens_under_a_path_prefix(self) -> None:
        with Cluster(monitors=1, osds=0, credentials=True) as cluster:
            cluster.call("PUT /v1/pools/secret-plans", {"pg_num": 1})
            narrow = cluster.call("POST /v1/tokens", {"name": "narrow", "pool": "secret-plans"})["token"]
            reader = cluster.call("POST /v1/tokens", {"name": "reader", "read_only": True})["token"]
            base = f"{address_of(cluster)}a/prefix/"
            with tab(base, expects_refusals=True) as page:
                page.context.route("**", lambda it: it.continue_(url=it.request.url.replace("/a/prefix", "")))
                page.goto(base)
                refusal, body = page.locator("#refusal"), page.locator("body")
                for token, words in [("né", "no token"), ("x" * 30, "not one of this"), (narrow, "one pool's")]:
                    enter(page, token)
                    expect(refusal).to_contain_text(words)
                    expect(body).not_to_contain_text("secret-plans")
                enter(page, f" {reader} ")
                expect(page.locator("#pgs")).to_contain_text("secret-plans")
                page.reload()
                expect(page.locator("#pgs")).to_contain_text("secret-plans")
                # With no OSD, nothing is reported missing, and yet all is not well.
                expect(page.locator("#recovery")).to_contain_text("Not moving")
                self.assertEqual(page.context.storage_state(), {"cookies": [], "origins": []})
                with page.context.new_page() as other:
                    other.goto(base)
                    expect(other.get_by_label("Token")).to_be_visible()

                cluster.call("DELETE /v1/tokens/reader")
                expect(refusal).to_contain_text("revoked")
                self.expect_nothing_kept(page)
                enter(page, cluster.token)
                expect(page.locator("#pgs")).to_contain_text("secret-plans")
                page.get_by_role("button", name="Forget token").click()
                self.expect_nothing_kept(page)

    def expect_nothing_kept(self, page: Page) -> None:
        expect(page.get_by_label("Token")).to_be_focused()
        self.assertNotIn("secret-plans", page.content())
        self.assertEqual(page.evaluate("sessionStorage.length"), 0)

    def test_a_monitor_with_a_certificate_takes_a_token_only_over_https(self) -> None:
        with Cluster(monitors=1, osds=0, credentials=True) as cluster:
            address, folder = cluster.free_address(), cluster.folder
            certificate, key = str(folder / "certificate.pem"), str(folder / "key.pem")
            request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
            run("openssl", *request, "-out", certificate, "-keyout", key)
            place = ["--data", str(folder / "secure"), "--listen", address, "--peers", address]
            cluster.start("secure", cluster.binary, "monitor", *place, "--tls-cert", certificate, "--tls-key", key)
            wait_for("the monitor", lambda: fetch(address, "GET /readyz"), PATIENCE_SECONDS)
            with tab(f"http://{address}/", expects_refusals=True) as page:
                page.goto(f"http://{address}/")
                expect(page.locator("#trouble")).to_contain_text("needs HTTPS")
                expect(page.get_by_label("Token")).to_be_hidden()
            with tab(f"https://{address}/", expects_refusals=True) as page:
                page.goto(f"https://{address}/")
                enter(page, cluster.token)
                expect(page.locator("#health")).to_contain_text("1 of 1 in quorum")


class OneMonitor(unittest.TestCase):
    def setUp(self) -> None:
        stack = ExitStack()
        self.addCleanup(stack.close)
        self.cluster = stack.enter_context(Cluster(monitors=1, osds=0))
        self.base = address_of(self.cluster)

    def test_the_browser_enforces_the_policy(self) -> None:
        with browser.new_page() as page:
            # Another site to the browser, though the same monitor.
            page.goto(f"{self.base.replace('127.0.0.1', 'localhost')}healthz")
            with page.expect_response(self.base) as opening:
                page.evaluate("address => location.assign(address)", self.base)
            expect(page.locator("#pulse")).to_contain_text("Live")
            self.assertEqual(opening.value.request.header_value("sec-fetch-site"), "cross-site")
            self.assertEqual(opening.value.headers["x-content-type-options"], "nosniff")
            policy = opening.value.headers["content-security-policy"]
            self.assertLessEqual(
                {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"}, {*policy.split("; ")}
            )
            with self.assertRaisesRegex(Error, "TrustedHTML"):
                page.evaluate("document.body.innerHTML = '<b>'")
            self.assertEqual(page.request.get(f"{self.base}page/..%2Fmod.rs").status, 404)

    def test_a_slow_monitor_has_one_reading_at_a_time_and_a_hidden_tab_asks_seldom(self) -> None:
        with tab(self.base) as page:
            page.clock.install(time=0)
            page.clock.pause_at(3600)
            page.goto(self.base)
            expect(page.locator("#pulse")).to_contain_text("Live")
            held: list[Route] = []
            page.route("**/v1/status", lambda route: held.append(route))

            def await_reading(number: int) -> None:
                def count() -> int:
                    page.clock.run_for(1)
                    return len(held)

                wait_for(f"reading {number}", lambda: count() == number, PATIENCE_SECONDS)

            page.clock.run_for(1000)
            await_reading(1)
            set_hidden(page, False)
            page.clock.run_for(6000)
            expect(page.locator("#trouble")).to_contain_text("Waiting for the monitor")
            self.assertEqual(len(held), 1)

            # Coming into view has asked for one more reading.
            held[0].continue_()
            await_reading(2)
            set_hidden(page, True)
            self.cluster.call("PUT /v1/flags/noout")
            held[1].continue_()
            expect(page.locator("#checks")).to_contain_text("noout")
            page.clock.run_for(25_000)
            self.assertEqual(len(held), 2)
            set_hidden(page, False)
            expect(page.locator("#pulse")).to_contain_text("Not live")
            await_reading(3)
            held[2].continue_()
            expect(page.locator("#pulse")).to_contain_text("Live")
            page.unroute_all(behavior="ignoreErrors")

    def test_an_update_of_a_large_cluster_touches_only_what_changed(self) -> None:
        # The lists of OSDs and PGs are made up, as 200 daemons are too many for a test.
        self.cluster.call("PUT /v1/pools/data", {"pg_num": 1})
        osds, pgs = large_cluster()
        with tab(self.base) as page:
            page.route("**/v1/osds", lambda route: route.fulfill(json=osds))
            page.route("**/v1/pgs", lambda route: route.fulfill(json=pgs))
            page.goto(self.base)
            expect(page.locator(".cells .clean")).to_have_count(8192)
            expect(page.locator(".osd")).to_have_count(200)
            page.locator(".osd").last.focus()
            page.evaluate("""() => {
                window.touched = new Set();
                const observer = new MutationObserver(all => all.forEach(it => touched.add(it.target.id)));
                observer.observe(document.querySelector(".cells"), {subtree: true, childList: true, attributes: true});
            }""")
            pgs[0x1ABC]["state"] = "down"
            del osds[0]
            expect(page.get_by_role("link", name="Not serving 1")).to_have_attribute("href", "#pg=1.1abc")
            expect(page.locator(".osd")).to_have_count(199)
            self.assertEqual(page.evaluate("[...touched]"), ["pg-1.1abc"])
            expect(page.locator(".osd").last).to_be_focused()


def set_hidden(page: Page, hidden: bool) -> None:
    """A headless tab is always in view."""
    script = """value => {
        Object.defineProperty(document, "hidden", {value, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    page.evaluate(script, hidden)


def large_cluster() -> tuple[list[dict[str, object]], list[dict[str, object]]]:
    use = {"up": True, "in": True, "used_bytes": 1, "capacity_bytes": 2, "used_ratio": 0.5, "pgs": 123}
    osds = [{"id": index, "host": f"host-{index // 8}", "zone": "default", **use} for index in range(200)]
    contents = {"state": "active+clean", "up": [0, 8, 16], "acting": [0, 8, 16], "objects": 1, "bytes": 1}
    return osds, [{"pgid": f"1.{index:x}", **contents} for index in range(8192)]
