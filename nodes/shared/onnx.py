"""Opens ONNX models, on a GPU where onnxruntime has one."""

from pathlib import Path
from typing import Any

from stream.errors import InputError

GPUS = ("CUDAExecutionProvider", "ROCMExecutionProvider", "DmlExecutionProvider", "CoreMLExecutionProvider")


def open_session(path: Path) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # The graph is the parallelism.
    options.log_severity_level = 4
    providers = [name for name in GPUS if name in onnxruntime.get_available_providers()] + ["CPUExecutionProvider"]
    try:
        return onnxruntime.InferenceSession(path.read_bytes(), options, providers)
    except Exception:  # onnxruntime's errors share no base class.
        raise InputError(f"{path}: is missing or damaged; copy or train the model again") from None
