"""Builds the C extensions. They are optional: with no compiler, ksketch runs on numpy."""

import sys
from pathlib import Path

from setuptools import Extension, setup

FLAGS = [] if sys.platform == "win32" else ["-O3", "-std=c11", "-fvisibility=hidden", "-Wextra"]


def _files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path().glob(pattern))


setup(
    ext_modules=[
        Extension(
            name,
            _files(f"{folder}/*.c"),
            depends=_files(f"{folder}/*.h"),
            extra_compile_args=FLAGS,
            optional=True,
        )
        for name, folder in [
            ("sketch_core._native", "sketch_core/native"),
            ("ksketch.records._native", "consumer/records"),
        ]
    ]
)
