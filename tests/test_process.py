"""The package as a guest in a process: streams, signals, threads and notebooks."""

import io
import os
import subprocess
import sys
import textwrap

import pytest

from fpcovariate import cafpca
from fpcovariate.cli import main
from tests.inputs.frame_kinds import FORMULA, clean

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


def python(code, **options):
    options = {"stdout": subprocess.PIPE} | options
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True, **options)
    return done.returncode, done.stderr


class Narrow(io.RawIOBase):
    """An unbuffered stream that takes 100 bytes at a time, until it has no more `room`."""

    def __init__(self, room):
        self.room, self.taken = room, b""

    def writable(self):
        return True

    def write(self, data):
        if len(self.taken) >= self.room:
            raise OSError(28, "No space left on device")
        self.taken += bytes(data[:100])
        return len(data[:100])


@pytest.mark.parametrize("command", ["fit", "predict", "--help"])
def test_output_is_whole_or_the_status_says_so(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clean().to_csv("data.csv")
    cafpca(FORMULA, clean()).save("model")
    rest = {"fit": ["data.csv", FORMULA], "predict": ["model", "data.csv"], "--help": []}

    def run(room):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := Narrow(room), "utf-8"))
        try:
            return main([command, *rest[command]]), raw.taken
        except SystemExit as stop:
            return stop.code, raw.taken

    status, whole = run(10**6)
    assert status == 0 and len(whole) > 300 and whole.endswith(b"\n")
    assert run(200) == (1, whole[:200])
    assert "incomplete: No space left" in capsys.readouterr().err


@posix
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    code = "import sys, fpcovariate.cli as cli; sys.exit(cli.main(['--help']))"
    assert python(code, stdout=writer) == (141, "")
    os.close(writer)


@posix
def test_ctrl_c_while_numpy_loads_ends_quietly():
    code = """
        import runpy, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def interrupt(event, arguments):
            if event == "import" and arguments[0] == "numpy":
                signal.raise_signal(signal.SIGINT)
        sys.addaudithook(interrupt)
        sys.argv[1:] = ["fit", "data.csv", "y ~ s(t) | id"]
        runpy.run_module("fpcovariate", run_name="__main__")
    """
    assert python(code) == (130, "")


def test_overlapping_threads_import_safely_and_leave_blas_as_it_was():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        import fpcovariate, threadpoolctl
        def fit(seed):
            return fpcovariate.cafpca("y ~ s(t) | id", fpcovariate.datasets.simulate(30, seed).data)
        def threads():
            pools = threadpoolctl.threadpool_info()
            return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(fit, range(3)))

        from fpcovariate.parallel import single_threaded_blas
        before, first, second = threads(), single_threaded_blas(), single_threaded_blas()
        assert before <= {2} or __import__("os").cpu_count() == 1, before
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            assert threads() <= {1}
            other.submit(second.__exit__, None, None, None).result()
            assert threads() == before
    """
    status, errors = python(code, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
    assert status == 0, errors


def test_a_displayed_figure_stays_open_and_a_cells_value_is_shown_once():
    code = """
        from IPython.core.interactiveshell import InteractiveShell
        from IPython.display import display
        shell, shown = InteractiveShell.instance(), []
        shell.enable_gui = lambda gui: None
        shell.enable_matplotlib("inline")
        shell.display_pub.publish = lambda *_, **__: shown.append(1)
        from matplotlib import pyplot
        from fpcovariate.plots.canvas import panels
        shell.user_ns.update(panels=panels, pyplot=pyplot, display=display)
        cell = "f = panels(None).figure; display(f); assert pyplot.gcf() is f"
        shell.run_cell(cell).raise_error()
        shown.clear()
        assert shell.run_cell("panels(None).figure").result is not None and not shown
    """
    status, errors = python(code)
    assert status == 0, errors
