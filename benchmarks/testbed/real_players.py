"""Real encoded video, and the programs that play it: ffmpeg, and hls.js in Chromium.

`python -m benchmarks.testbed.real_players URL...` plays them all at once, and prints as JSON the
seconds that each has played and stalled. A URL that ends in `.html` is opened in the browser.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FORMS = ("film.mp4", "hls/index.m3u8", "dash/index.mpd")
BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-sandbox",
]
_PAGE = """<!doctype html><video muted autoplay></video><script src="hls.js"></script><script>
const video = document.querySelector("video"), player = new Hls();
let stalled = 0, since = null, started = false;
video.onwaiting = () => { since = started ? performance.now() : null; };
video.onplaying = () => {
  if (since) stalled += (performance.now() - since) / 1000;
  since = null, started = true;
};
video.onended = () => { window.outcome = [video.currentTime, stalled]; };
player.loadSource("hls/index.m3u8");
player.attachMedia(video);
</script>"""
# ffmpeg tells its progress in steps, so a shorter lag proves nothing.
_LEAST_LAG = 0.5


def encode(folder: Path, seconds: int, kilobits: int, hls_js: Path | None = None) -> None:
    """Writes each of `FORMS`, with sound; the last two at this bit rate and at a third of it."""
    for name in ("hls", "dash"):
        (folder / name).mkdir(parents=True)

    def ffmpeg(words: str) -> None:
        subprocess.run(["ffmpeg", "-v", "error", *words.split()], cwd=folder, check=True)

    picture = f"testsrc2=duration={seconds}:size=320x240:rate=15,noise=alls=60:allf=t"
    for name, rate in (("film.mp4", kilobits), ("low.mp4", kilobits // 3)):
        ffmpeg(
            f"-f lavfi -i {picture} -f lavfi -i sine=duration={seconds} -pix_fmt yuv420p "
            f"-c:v libx264 -preset ultrafast -g 30 -b:v {rate}k -maxrate {rate}k -bufsize {rate}k "
            f"-c:a aac -b:a 32k -movflags +faststart {name}"
        )
    both = "-i film.mp4 -i low.mp4 -c copy -map 0:v -map 1:v -map 0:a"
    ffmpeg(f"{both} -f dash -seg_duration 2 dash/index.mpd")
    for name in ("film", "low"):
        ffmpeg(f"-i {name}.mp4 -c copy -hls_time 2 -hls_playlist_type vod hls/{name}.m3u8")
    (folder / "low.mp4").unlink()
    variants = (("film", 1100 * kilobits), ("low", 400 * kilobits))
    lines = [f"#EXT-X-STREAM-INF:BANDWIDTH={rate}\n{name}.m3u8\n" for name, rate in variants]
    (folder / "hls/index.m3u8").write_text("#EXTM3U\n" + "".join(lines))
    if hls_js:
        shutil.copy(hls_js, folder / "hls.js")
        (folder / "player.html").write_text(_PAGE)


def _in_ffmpeg(url: str) -> tuple[float, float]:
    """It keeps no buffer and catches up after a wait, so its stall is the most that it lags."""
    options = "-map 0:v:0 -c copy -f null -progress pipe:1 -stats_period 0.1 -"
    command = ["ffmpeg", "-v", "error", "-re", "-i", url, *options.split()]
    lags, played = [], 0.0
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            if line.startswith("out_time_us=") and line[12:].strip().isdecimal():
                played = int(line[12:]) / 1e6
                lags += [time.monotonic() - played] * (played > 0)
    lag = max(lags) - lags[0]
    return played * (not process.returncode), lag * (lag > _LEAST_LAG)


def _in_chromium(url: str) -> tuple[float, float]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        program = shutil.which("chromium")
        page = playwright.chromium.launch(executable_path=program, args=BROWSER_FLAGS).new_page()
        page.goto(url)
        return tuple(
            page.wait_for_function("window.outcome", timeout=300_000, polling=500).json_value()
        )


if __name__ == "__main__":
    os.environ["no_proxy"] = "*"
    with ThreadPoolExecutor(len(sys.argv)) as pool:
        plays = []
        for url in sys.argv[1:]:
            plays.append(pool.submit(_in_chromium if url.endswith(".html") else _in_ffmpeg, url))
            time.sleep(2)
    print(json.dumps([play.result() for play in plays]))
