"""Compiled Jinja templates, kept between runs as Python keeps its bytecode."""

from contextlib import suppress

from jinja2.bccache import Bucket, FileSystemBytecodeCache

from tariff_pipeline.versions import code_version


class _DispensableCache(FileSystemBytecodeCache):
    """A damaged file or a full disk only means that a template is compiled again."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def compiled_templates() -> FileSystemBytecodeCache | None:
    """A cache in the user's private temporary folder; None where Jinja can make no such folder."""
    try:
        # Jinja notices a changed template, but not a changed filter or setting.
        return _DispensableCache(pattern=f"tariff-{code_version()}-%s.cache")
    except (OSError, RuntimeError):
        return None
