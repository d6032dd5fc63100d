"""A user's node, as the manual of the release shows it."""

import stream


class Highest(stream.Node):
    inputs, outputs = ("positions",), ("custom",)

    def process(self, positions):
        if len(positions.track):
            data = {"z": positions.xyz[:, 2].max(), "floor": self.context.settings["floor"]}
            yield stream.Custom(frame=positions.frame, time_s=positions.time_s, name="highest", data=data)
