"""Long work shows that it is alive, and stops at Ctrl-C."""

import signal
import subprocess
import sys
import threading

import pytest

import fiml
from fiml.common import progress
from fiml.fitting import fitted
from tests.support import MEDIATION


@pytest.mark.parametrize("interactive", [True, False])
def test_a_slow_fit_shows_its_time_in_a_terminal_only(nhanes, monkeypatch, capsys, interactive):
    shown, screen = threading.Event(), fitted.screen
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: interactive)
    monkeypatch.setattr(sys.stderr, "write", lambda text: "Fitting" in text and shown.set())
    monkeypatch.setattr(fitted, "screen", lambda *given: (shown.wait(20 if interactive else 0.2), screen(*given))[1])
    fiml.fit(MEDIATION, nhanes)
    assert shown.is_set() == interactive
    assert not [thread for thread in threading.enumerate() if "_show_time" in thread.name]


def test_ctrl_c_stops_a_long_bootstrap():
    arguments = ["fit", "f =~ x1 + x2 + x3 + x4", "holzinger_holes", "--interval", "bootstrap", "--draws", "9000000"]
    # A background job inherits "ignore". The child resets that itself, since preexec_fn would fork JAX's threads.
    code = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); from fiml.cli import main; "
        f"sys.stderr.isatty = lambda: True; sys.exit(main({arguments}))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        seen = b""
        while b"Bootstrap" not in seen and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        assert b"fiml: interrupted" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
