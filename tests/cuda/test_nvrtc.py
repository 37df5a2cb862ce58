"""Every kernel compiles with NVRTC, as CuPy will compile it, and keeps its variables in registers."""

import re

import pytest

from ftls_gpu._backends.cuda import kernel_files
from tests.cuda.instances import INSTANCES

pytestmark = pytest.mark.nvrtc

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


@pytest.fixture(scope="module")
def nvrtc():
    return pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC comes with the test extra, on Linux")


def compile_log(nvrtc, file, architecture):
    def ok(result):
        assert result[0] == nvrtc.nvrtcResult.NVRTC_SUCCESS
        return result[-1]

    program = ok(nvrtc.nvrtcCreateProgram(kernel_files.source(file).encode(), f"{file}.cu".encode(), 0, [], []))
    for name in INSTANCES[file]:
        ok(nvrtc.nvrtcAddNameExpression(program, name.encode()))
    options = [*kernel_files.OPTIONS, *ADDED_BY_CUPY, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
    log = b" " * ok(nvrtc.nvrtcGetProgramLogSize(program))
    ok(nvrtc.nvrtcGetProgramLog(program, log))
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    assert len({ok(nvrtc.nvrtcGetLoweredName(program, name.encode())) for name in INSTANCES[file]}) == len(
        INSTANCES[file]
    )
    assert ok(nvrtc.nvrtcGetCUBINSize(program)) > 0
    ok(nvrtc.nvrtcDestroyProgram(program))
    return log.decode()


@pytest.mark.parametrize("age", [min, max], ids=["oldest", "newest"])
@pytest.mark.parametrize("file", INSTANCES)
def test_compiles_with_no_warning_and_no_spill(nvrtc, file, age):
    log = compile_log(nvrtc, file, age(nvrtc.nvrtcGetSupportedArchs()[1]))
    assert not [line for line in log.splitlines() if "warning" in line and "deprecated" not in line]
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert len(frames) >= len(INSTANCES[file])
    assert set(frames) == {("0", "0", "0")}


def test_no_kernel_is_left_out():
    assert {path.stem for path in kernel_files.FOLDER.glob("*.cu")} == set(INSTANCES)
    for file, names in INSTANCES.items():
        source = kernel_files.source(file)
        assert "#include" not in source
        assert set(re.findall(r"__global__ void .*\n(\w+)\(", source)) == {name.partition("<")[0] for name in names}
