import re
import shutil
from pathlib import Path

from jaxnerv.video.datasets import SAMPLES

ROOT = Path(__file__).parents[1]


def test_the_python_example_fits_a_clip(tmp_path, monkeypatch):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    shutil.copy(SAMPLES / "unseen" / "big_buck_bunny.mp4", tmp_path / "clip.mp4")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(example, names)
    assert names["psnr"].mean() > 26


def test_links_between_documents_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("jaxnerv/assets/*/*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\(([^):#]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
