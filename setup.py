"""Builds the C extensions. They are optional: with no compiler, ksketch runs on numpy."""

import sys
from pathlib import Path

from setuptools import Extension, setup

FLAGS = [] if sys.platform == "win32" else ["-O3", "-std=c11", "-fvisibility=hidden", "-Wextra"]


def _files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path().glob(pattern))


CORE = "sketch_core/native"
PARSERS = [f"{CORE}/{name}.c" for name in ("decimal", "ipv4", "xxh64")]

setup(
    ext_modules=[
        Extension(
            name,
            _files(f"{folder}/*.c") + host_owned,
            include_dirs=[CORE],
            depends=_files(f"{folder}/*.h") + _files(f"{CORE}/*.h"),
            extra_compile_args=FLAGS,
            optional=True,
        )
        for name, folder, host_owned in [
            ("sketch_core._native", CORE, []),
            ("ksketch.decoding._native", "consumer/decoding/native", PARSERS),
        ]
    ]
)
