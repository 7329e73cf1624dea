"""An SVG image in a data URL. A plotting library takes longer over a report than most models over their fits."""

import base64
import math
import struct
import zlib
from collections.abc import Iterable
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

INCH = 72.0  # In points.
INK = "#1f2933"


class Image:
    """A picture whose size is given in inches. Places on it are in points from the top left."""

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = width * INCH, height * INCH
        attributes = {
            "xmlns": "http://www.w3.org/2000/svg",
            "width": f"{self.width:g}pt",
            "height": f"{self.height:g}pt",
            "viewBox": f"0 0 {self.width:g} {self.height:g}",
            "stroke-linejoin": "round",
            "font-size": "8.5",
            "font-family": "DejaVu Sans, Verdana, Arial, sans-serif",
        }
        self._root = ElementTree.Element("svg", attributes)
        self._add("rect", width=self.width, height=self.height, fill="white")

    @property
    def url(self) -> str:
        return _data_url("image/svg+xml", ElementTree.tostring(self._root, "utf-8"))

    def path(self, outline: str, stroke: str = "none", width: float = 1.0, fill: str = "none", **style: object) -> None:
        """Draw an outline, such as `line_through` and `shapes_at` give."""
        if outline:
            self._add("path", d=outline, stroke=stroke, stroke_width=width, fill=fill, **style)

    def text(self, text: str, x: float, y: float, anchor: str = "middle", degrees: int = 0, **style: object) -> None:
        """Write a line of text whose middle is at the height `y`, turned clockwise by some degrees."""
        transform = f"translate({x:.1f} {y:.1f})"
        if degrees:
            transform += f" rotate({degrees})"
        element = self._add("text", transform=transform, y=3, text_anchor=anchor, fill=INK, **style)
        element.text = "".join(filter(str.isprintable, text))  # XML cannot hold a control character at all.

    def pixels(self, colours: np.ndarray, x: float, y: float, width: float, height: float) -> None:
        """Stretch rows of pixels, each with a red, green and blue byte, over a rectangle."""
        place = {"x": x, "y": y, "width": width, "height": height, "preserveAspectRatio": "none"}
        self._add("image", href=_data_url("image/png", _png(colours)), style="image-rendering:pixelated", **place)

    def _add(self, tag: str, **attributes: object) -> ElementTree.Element:
        written = {
            name.replace("_", "-"): f"{value:.5g}" if isinstance(value, float) else str(value)
            for name, value in attributes.items()
        }
        return ElementTree.SubElement(self._root, tag, written)


def line_through(x: ArrayLike, y: ArrayLike) -> str:
    """Return the outline of a line through some points, with a gap at each that is not known."""
    steps = []
    is_pen_down = False
    for across, down in _points(x, y):
        is_known = math.isfinite(across + down)
        if is_known:
            steps.append(f"{'L' if is_pen_down else 'M'}{across:.1f} {down:.1f}")
        is_pen_down = is_known
    return "".join(steps)


def shapes_at(x: ArrayLike, y: ArrayLike, shapes: str | Iterable[str]) -> str:
    """Return the outline of a shape at each point that is known: one shape for all, or one for each."""
    points = _points(x, y)
    if isinstance(shapes, str):
        shapes = [shapes] * len(points)
    return "".join(
        f"M{across:.1f} {down:.1f}{shape}"
        for (across, down), shape in zip(points, shapes, strict=True)
        if math.isfinite(across + down)
    )


def _points(x: ArrayLike, y: ArrayLike) -> list[tuple[float, float]]:
    return list(zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True))


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _png(colours: np.ndarray) -> bytes:
    height, width, _ = colours.shape
    rows = np.insert(colours.astype(np.uint8).reshape(height, -1), 0, 0, axis=1)  # Each starts with its filter: none.
    header = struct.pack(">IIBBxxx", width, height, 8, 2)  # Eight bits for each of three colours.
    chunks = _png_chunk(b"IHDR", header) + _png_chunk(b"IDAT", zlib.compress(rows.tobytes())) + _png_chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
