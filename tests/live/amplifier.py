"""A mock amplifier and stimulus program: it streams a signal twice to --mode=live, and disconnects in between.

Run it only in a network namespace whose only interface is loopback.
"""

import socket
import subprocess
import sys
import time

import numpy as np
import pylsl

assert [name for _, name in socket.if_nameindex()] == ["lo"]

arrays, model, output = np.load(sys.argv[1]), *sys.argv[2:]
command = ["--mode=live", f"--model={model}", "--input=lsl:amp", f"--output={output}"]
markers = pylsl.StreamOutlet(pylsl.StreamInfo("cues", "Markers", 1, 0, "string", "cues"))
process = subprocess.Popen([sys.executable, "-c", "import sys, eegjax.cli; sys.exit(eegjax.cli.main())", *command])
try:
    inlet, received, start = None, [], pylsl.local_clock()
    for repetition in range(2):
        # Reordered channels, one extra channel, and millivolts.
        info = pylsl.StreamInfo("amp", "EEG", 5, 64.0, "float32", "amp")
        info.set_channel_labels(["AUX", "Pz", "C4", "Cz", "C3"])
        info.set_channel_units(["millivolts"] * 5)
        outlet, samples = pylsl.StreamOutlet(info), arrays["signal"][[0, 3, 2, 1, 0]].T / 1000
        assert outlet.wait_for_consumers(60) and markers.wait_for_consumers(60)
        inlet = inlet or pylsl.StreamInlet(pylsl.resolve_byprop("name", "eegjax", timeout=30)[0])
        inlet.open_stream(30)
        stamps = start + 20 * repetition + np.arange(len(samples)) / 64
        for cue in arrays["cues"]:
            markers.push_sample(["go"], stamps[cue])
        for first in range(0, len(samples), 16):
            outlet.push_chunk(samples[first : first + 16].tolist(), stamps[first : first + 16].tolist())
            time.sleep(0.005)
        received += [inlet.pull_sample(30)[0][0] for _ in arrays["cues"]]
        del outlet
    print("Received", *received, flush=True)
    process.terminate()
    sys.exit(process.wait(30))
finally:
    process.kill()
