"""Reading and writing video. PyAV is loaded only when a file needs it."""

from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import open_video, read_video
from jaxnerv.video.video import Video
from jaxnerv.video.write import write_video

__all__ = ["RawFormat", "Video", "open_video", "read_video", "write_video"]
