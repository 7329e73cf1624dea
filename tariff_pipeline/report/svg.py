"""An SVG image in a data URL. A plotting library takes longer over a report than most models over their fits."""

import base64
import struct
import zlib
from collections.abc import Iterable
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

INCH = 72.0
INK = "#1f2933"


class Image:
    """Its size is in inches, and places on it are in points from the top left."""

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = width * INCH, height * INCH
        self._root = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg")
        self._root.attrib |= {"width": f"{self.width:g}pt", "height": f"{self.height:g}pt"}
        self._root.attrib |= {"viewBox": f"0 0 {self.width:g} {self.height:g}", "stroke-linejoin": "round"}
        self._root.attrib |= {"font-size": "8.5", "font-family": "DejaVu Sans, Verdana, Arial, sans-serif"}
        self.add("rect", width=self.width, height=self.height, fill="white")

    @property
    def url(self) -> str:
        return _data_url("image/svg+xml", ElementTree.tostring(self._root, "utf-8"))

    def add(self, tag: str, **attributes: object) -> ElementTree.Element:
        named = {key.replace("_", "-"): f"{v:.5g}" if isinstance(v, float) else str(v) for key, v in attributes.items()}
        return ElementTree.SubElement(self._root, tag, named)

    def path(self, outline: str, stroke: str = "none", width: float = 1.0, fill: str = "none", **more: object) -> None:
        if outline:
            self.add("path", d=outline, stroke=stroke, stroke_width=width, fill=fill, **more)

    def text(self, text: str, x: float, y: float, anchor: str = "middle", turn: int = 0, **more: object) -> None:
        """`y` is the middle of the line. XML cannot hold a control character at all."""
        place = f"translate({x:.1f} {y:.1f})" + f" rotate({turn})" * bool(turn)
        element = self.add("text", transform=place, y=3, text_anchor=anchor, fill=INK, **more)
        element.text = "".join(filter(str.isprintable, text))

    def pixels(self, colours: np.ndarray, x: float, y: float, width: float, height: float) -> None:
        """Rows of red, green and blue bytes, stretched over a rectangle."""
        place = {"x": x, "y": y, "width": width, "height": height, "preserveAspectRatio": "none"}
        self.add("image", href=_data_url("image/png", _png(colours)), style="image-rendering:pixelated", **place)


def through(x: ArrayLike, y: ArrayLike) -> str:
    """The outline of a line, with a gap at each point that is not known."""
    steps, pen = [], "M"
    for across, down in zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True):
        known = abs(across + down) < np.inf
        steps.append(f"{pen}{across:.1f} {down:.1f}" * known)
        pen = "L" if known else "M"
    return "".join(steps)


def at_each(x: ArrayLike, y: ArrayLike, shapes: str | Iterable[str]) -> str:
    """The outline of a shape at each point that is known."""
    points = [*zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True)]
    drawn = zip(points, [shapes] * len(points) if isinstance(shapes, str) else shapes, strict=True)
    return "".join(f"M{across:.1f} {down:.1f}{own}" for (across, down), own in drawn if abs(across + down) < np.inf)


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _png(colours: np.ndarray) -> bytes:
    height, width, _ = colours.shape
    rows = np.insert(colours.astype(np.uint8).reshape(height, -1), 0, 0, axis=1)  # Each starts with its filter: none.
    header = struct.pack(">IIBBxxx", width, height, 8, 2)  # Eight bits for each of three colours.
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"]
    framed = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
