import json
import sys

import pytest

from ftls_gpu._cli import main


class Command:
    """Runs ``ftls`` in this process, in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as exit_:
            status = exit_.code
        return status, *self.capsys.readouterr()

    def solve(self, *arguments):
        status, out, err = self("solve", "--json", *arguments)
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    def noted(self, *arguments):
        """The answer, and the warnings that came with it."""
        status, out, err = self("solve", "--json", *arguments)
        assert status == 0, err
        assert all(line.startswith("ftls: warning: ") for line in err.splitlines())
        return json.loads(out, parse_constant=pytest.fail), err

    def refusal(self, *arguments):
        status, out, err = self(*arguments)
        assert status != 0
        assert out == ""
        assert len(err.splitlines()) == 1
        return err


@pytest.fixture
def ftls(request, capsys, tmp_path, monkeypatch):
    """Unless the test is marked for CUDA, CuPy is not installed."""
    monkeypatch.chdir(tmp_path)
    if not (request.node.get_closest_marker("emulated") or request.node.get_closest_marker("gpu")):
        monkeypatch.setitem(sys.modules, "cupy", None)
    return Command(capsys)
