import asyncio

import pytest

from tests.support.receivers import SECRET, MailServer
from tieline_service.alarms.receivers import Undelivered, receivers_of
from tieline_service.errors import StartupError
from tieline_service.settings import Settings

HOOK = "http://127.0.0.1/hidden"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"webhook_urls": HOOK}, "openssl rand"),
        ({"webhook_urls": HOOK, "webhook_secret": "hidden"}, "whsec_"),
        ({"webhook_urls": HOOK, "webhook_secret": f"{SECRET} {SECRET}"}, "one for each"),
        ({"webhook_urls": f"{HOOK} {HOOK}", "webhook_secret": SECRET}, "twice"),
        ({"webhook_urls": f"{HOOK},{HOOK}2", "webhook_secret": SECRET}, "spaces"),
        ({"webhook_urls": f"{HOOK} 127.0.0.1/hidden", "webhook_secret": SECRET}, "number 2"),
        ({"webhook_urls": "http://127.0.0.1:hidden/", "webhook_secret": SECRET}, "number 1"),
        ({"apprise_urls": "nonsense://hidden"}, "number 1"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_without_being_quoted(settings, words, capfd):
    loaded = Settings.load(**settings)
    with pytest.raises(StartupError, match=words) as refusal:
        receivers_of(loaded)
    assert "hidden" not in f"{refusal.value} {loaded!r} {capfd.readouterr()}"


def test_waiting_events_share_a_mail_and_a_refused_password_is_a_failure():
    event = {"plant": "north", "code": "feed_silent", "message": "Quiet.", "recorded": 0}
    events = [event | {"event_id": f"id-{k}"} for k in range(3)]
    with MailServer() as mail:
        addresses = f"{mail.url} {mail.url.replace('hidden', 'wrong')}"
        right, wrong = receivers_of(Settings(apprise_urls=addresses))
        asyncio.run(right.send(events))
        with pytest.raises(Undelivered):
            asyncio.run(wrong.send(events))
    (message,) = mail.messages
    assert right.events_at_once >= 3 and message["subject"] == "Tieline: north: feed silent, and 2 more"
    assert all(f"1970-01-01 00:00:00 UTC, north: Quiet. [id-{k}]" in mail.text() for k in range(3))
