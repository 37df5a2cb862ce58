import re
import subprocess
import sys


def test_the_benchmark_runs_and_its_solvers_agree():
    command = [sys.executable, "-m", "ftls_gpu._bench", "--rows", "3000", "--rounds", "1"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    differences = re.findall(r"^  tls .* 1\.0000 +(\S+)$", out, re.MULTILINE)
    assert len(differences) == 2
    assert max(map(float, differences)) < 1e-8
