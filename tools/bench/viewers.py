"""Stand-ins for browsers that watch the monitor. They ask for what the page asks for, and draw nothing."""

import asyncio
import contextlib
import itertools
import json
import sys

import aiohttp


async def _view(session: aiohttp.ClientSession, port: int, stalled: bool) -> None:
    """A stalled viewer keeps asking and never reads."""
    asked: dict[str, object] = {"figures": True}
    async with session.ws_connect(f"http://127.0.0.1:{port}/live", max_msg_size=0) as page:
        for turn in itertools.count():
            await page.send_json(asked | {"figures": turn % 4 == 0})
            if stalled:
                await asyncio.sleep(0.1)
                continue
            data = await page.receive_bytes()
            update = json.loads(data[4 : 4 + int.from_bytes(data[:4], "little")])
            if poses := update.get("poses"):
                asked["poses"] = poses[-1]["frame"]
            pictures = update.get("pictures")
            if pictures and all(pictures):
                asked["pictures"] = [picture["frame"] for picture in pictures]


async def watch(port: int, count: int) -> None:
    """Of several viewers, the last is stalled."""
    async with aiohttp.ClientSession() as session:
        stalled = count - 1 if count > 1 else None
        await asyncio.gather(*(_view(session, port, viewer == stalled) for viewer in range(count)))


if __name__ == "__main__":
    with contextlib.suppress(aiohttp.ClientError, ConnectionError, TypeError):  # The run has ended.
        asyncio.run(watch(int(sys.argv[1]), int(sys.argv[2])))
