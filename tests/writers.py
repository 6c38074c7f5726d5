"""Write one signal in many formats, each with its own marks of pauses and bad stretches.

edfio, pybv, eeglabio, mffpy and MNE write what they can. The rest follows the byte layouts
that MNE's readers, EEGLAB and FieldTrip expect.
"""

import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import edfio
import mffpy
import mne
import numpy as np
import pybv
from eeglabio.raw import export_set
from mffpy.bin_writer import BinWriter


@dataclass(eq=False)  # which lets a session be a cache's key
class Session:
    volts: np.ndarray
    names: list[str]
    sfreq: int = 128
    pauses: list[int] = field(default_factory=list)  # in seconds
    bad: tuple[int, int] | None = None  # start and stop, in seconds

    @property
    def micro(self):
        return 1e6 * self.volts

    def stretches(self):
        edges = [0, *(self.sfreq * second for second in self.pauses), self.volts.shape[1]]
        return [self.micro[:, start:stop] for start, stop in pairwise(edges)]


def fif(path, session):
    raw = mne.io.RawArray(session.volts, mne.create_info(session.names, session.sfreq, "eeg"))
    for second in session.pauses:
        raw.annotations.append(second, 0, "EDGE boundary")
    if session.bad:
        raw.annotations.append(session.bad[0], np.ptp(session.bad), "BAD_movement")
    raw.save(path, fmt="double", verbose="error")


def edf(path, session, rates=None, unit="uV"):
    """EDF+D, or BDF+D: the clock runs on for 100 s at each pause."""
    is_bdf = path.suffix == ".bdf"
    signal_type, file_type = (
        (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    )
    signals = [
        signal_type(
            np.repeat(row, rate // session.sfreq), rate, label=name, physical_dimension=unit
        )
        for name, row, rate in zip(
            session.names, session.micro, rates or [session.sfreq] * len(session.names)
        )
    ]
    room = [edfio.EdfAnnotation(0, None, "room for the texts that are written below")]
    file_type(signals, annotations=room).write(path)
    content, seconds = bytearray(path.read_bytes()), session.volts.shape[1] // session.sfreq
    content[196:197], header = b"D", int(content[184:192])
    size = (len(content) - header) // seconds
    samples = (2 + is_bdf) * sum(int(signal.sampling_frequency) for signal in signals)
    for record in range(seconds):
        clock = record + 100 * sum(record >= second for second in session.pauses)
        text = f"+{clock}\x14\x14\0"
        if session.bad and record == session.bad[0]:
            text += f"+{clock}\x15{np.ptp(session.bad)}\x14BAD_fermé\x14\0"
        start = header + record * size
        content[start + samples : start + size] = text.encode("latin-1").ljust(
            size - samples, b"\0"
        )
    path.write_bytes(content)


def brainvision(path, session):
    pybv.write_brainvision(
        data=session.volts,
        sfreq=session.sfreq,
        ch_names=session.names,
        fname_base=path.stem,
        folder_out=path.parent,
    )
    marks = [f"New Segment,,{s * session.sfreq + 1},1,0" for s in [0, *session.pauses]]
    if session.bad:
        start, stop = np.multiply(session.bad, session.sfreq)
        marks.append(f"Bad Interval,Userdefined,{start + 1},{stop - start},0")
    with path.with_suffix(".vmrk").open("a") as file:
        file.writelines(f"Mk{number + 1}={mark}\n" for number, mark in enumerate(marks))


def eeglab(path, session):
    """A boundary lies between two samples, and lasts as long as what was cut out."""
    events = [("boundary", second - 0.5 / session.sfreq, 50.0) for second in session.pauses]
    if session.bad:
        events.append(("BAD_movement", session.bad[0], float(np.ptp(session.bad))))
    annotations = [np.array(column) for column in zip(*events)] or None
    export_set(str(path), session.volts, session.sfreq, session.names, annotations=annotations)


def mff(path, session, net="HydroCel GSN 32 1.0"):
    """The first pause leaves no gap on the clock, and the others 10 s."""
    start, writer = datetime(2020, 1, 1, tzinfo=UTC), mffpy.Writer(str(path))
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout(net)
    signal = BinWriter(sampling_rate=session.sfreq)
    for number, stretch in enumerate(session.stretches()):
        signal.add_block(stretch.astype(np.float32), offset_us=10**7 * (number > 1))
    writer.addbin(signal)
    if session.bad:
        gaps = 10 * max(0, sum(session.bad[0] >= second for second in session.pauses) - 1)
        event = {
            "beginTime": start + timedelta(seconds=session.bad[0] + gaps),
            "duration": int(np.ptp(session.bad)) * 10**6,
            "code": "bad_",
        }
        writer.addxml(
            "eventTrack", "Events_marks.xml", name="marks", trackType="EVNT", events=[event]
        )
    writer.write()


def egi_raw(path, session, whole_numbers=False):
    """With whole numbers, a unit is the range in microvolts over 2 ** bits."""
    channels, samples = session.volts.shape
    version, bits, full_range, dtype = (2, 16, 3200, ">i2") if whole_numbers else (4, 0, 0, ">f4")
    values = np.round(session.micro * 2**bits / full_range) if whole_numbers else session.micro
    starts = np.isin(np.arange(samples), np.multiply([0, *session.pauses], session.sfreq))
    header = struct.pack(
        ">l6hl5hlh4s", version, 2020, 1, 1, 0, 0, 0, 0,
        session.sfreq, channels, 1, bits, full_range, samples, 1, b"epoc",
    )  # fmt: skip
    path.write_bytes(header + np.vstack([values, starts]).T.astype(dtype).tobytes())


def neuroscan(path, session, width=2, counted=True):
    channels, samples = session.volts.shape
    header, step = bytearray(900 + 75 * channels), 0.1 if width == 2 else 0.01  # microvolts
    data = np.round(session.micro.T / step).astype(f"<i{width}").tobytes()
    header[:11] = b"Version 3.0"
    for code, offset, value in [
        ("<H", 370, channels), ("<H", 376, session.sfreq), ("<i", 864, samples * counted),
        ("<i", 886, len(header) + len(data)),
    ]:  # fmt: skip
        struct.pack_into(code, header, offset, value)
    for row, name in enumerate(session.names):
        start = 900 + 75 * row
        header[start : start + len(name)] = name.encode()
        struct.pack_into(
            "<2f", header, start + 19, (1 + row) * np.cos(row), (1 + row) * np.sin(row)
        )
        struct.pack_into("<f", header, start + 59, 204.8)
        struct.pack_into("<f", header, start + 71, step)
    # MNE places a rejected block one sample before its offset.
    marks = [(second * session.sfreq, 0xE0) for second in session.pauses]
    marks += [(s * session.sfreq + 1, code) for s, code in zip(session.bad or (), (0xC0, 0xD0))]
    events = b"".join(
        struct.pack("<HBBl11x", 0, 0, code, len(header) + sample * channels * width)
        for sample, code in sorted(marks)
    )
    path.write_bytes(header + data + struct.pack("<Bll", 2, len(events), 0) + events)


NIHON_KOHDEN = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ E PG1 PG2 A1 A2".split()  # noqa: SIM905


def nihon_kohden(path, session):
    """Each stretch is a data block. The channels must be the first of NIHON_KOHDEN."""
    content, control = bytearray(0x1800), 0x400
    content[:16] = content[0x81:0x91] = b"EEG-1100A V01.00"
    content[0x91], content[0x17FE], content[control + 17] = 1, 1, len(session.stretches())
    struct.pack_into("<I", content, 0x92, control)
    for number, stretch in enumerate(session.stretches()):
        struct.pack_into("<I", content, control + 18 + 20 * number, len(content))
        block = bytearray(0x27)
        struct.pack_into("<HI", block, 0x1A, session.sfreq, 10 * stretch.shape[1] // session.sfreq)
        block[0x26] = len(stretch)
        block += b"".join(bytes([row]).ljust(10, b"\0") for row in range(len(stretch)))
        counts = np.vstack([np.round(stretch * 32768 / 3200), np.zeros(stretch.shape[1])]) + 32768
        content += block + counts.T.astype("<u2").tobytes()
    path.write_bytes(content)


def curry(path, session, trials=1, labelled=False):
    channels, samples = session.volts.shape

    def section(name, lines):
        body = "".join(f"{line}\n" for line in lines)
        return f"\n{name} START\n{name} END\n\n{name} START_LIST\n{body}{name} END_LIST\n"

    fields = {
        "NumSamples": samples // trials, "NumChannels": channels, "NumTrials": trials,
        "SampleFreqHz": session.sfreq, "SampleTimeUsec": 1e6 / session.sfreq,
        "DataByteOrder": "INTEL", "AmplifierInfo": "none", "StartYear": 2020, "StartMonth": 1,
        "StartDay": 1, "StartHour": 0, "StartMin": 0, "StartSec": 0, "StartMillisec": 0,
    }  # fmt: skip
    text = "".join(f"{name} = {value}\n" for name, value in fields.items())
    text += f"DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = {channels}\n"
    text += "DEVICE_PARAMETERS END\n" + section("LABELS", session.names)
    text += section("SENSORS", (f"{90 * np.cos(n)} {90 * np.sin(n)} {n}" for n in range(channels)))
    text += section("IMPEDANCE_VALUES", [" ".join(["5"] * channels)])
    if labelled:
        text += section("EPOCH_LABELS", ["rest"] * trials)
        text += section("EPOCH_INFORMATION", ["1 1 1 1 0 0 0"] * trials)
    path.with_suffix(".cdt.dpa").write_text(text)
    path.write_bytes(session.micro.T.astype("<f4").tobytes())


def ctf(path, session, trial_seconds=5, clock=True, pre_trigger=0, bad_as_class=False):
    """EEG channels in a CTF dataset, whose system clock runs on during each pause."""
    length, samples = trial_seconds * session.sfreq, session.volts.shape[1]
    ticks = 1 + np.arange(samples)
    for second in session.pauses:
        ticks[second * session.sfreq :] += 1000
    names, counts = list(session.names), np.round(session.micro * 1000)
    if clock:
        names, counts = [*names, "SCLK01"], np.vstack([counts, ticks])
    header = bytearray(1846)
    header[:7], header[778:786], header[1033:1044] = b"MEG41RS", b"00:00:00", b"01-Jan-2020"
    struct.pack_into(
        ">ih2xddh2xi", header, 1288,
        length, len(names), session.sfreq, samples / session.sfreq, samples // length, pre_trigger,
    )  # fmt: skip
    header += b"".join(name.encode().ljust(32, b"\0") for name in names)
    for name in names:
        kind = 17 if name == "SCLK01" else 9
        header += struct.pack(">hhidd", kind, 0, 0, 1.0, 1e9).ljust(1328, b"\0")
    path.mkdir()
    (path / f"{path.stem}.res4").write_bytes(header + bytes(2))
    trials = counts.reshape(len(names), -1, length).transpose(1, 0, 2)
    (path / f"{path.stem}.meg4").write_bytes(b"MEG41CP\0" + trials.astype(">i4").tobytes())
    coils = {"nasion": (9, 0), "left ear": (0, 7), "right ear": (0, -7)}
    (path / f"{path.stem}.hc").write_text(
        "".join(
            f"{kind} {coil} coil position relative to {frame} (cm):\n"
            f"\tx = {x}\n\ty = {y}\n\tz = 0\n"
            for kind, frame in [("standard", "dewar"), ("measured", "dewar"), ("measured", "head")]
            for coil, (x, y) in coils.items()
        )
    )
    bad = range(*(second // trial_seconds for second in session.bad)) if session.bad else []
    if bad_as_class:
        listed = "".join(f"     +{trial}\n" for trial in bad)
        (path / "ClassFile.cls").write_text(
            f"NAME:\nBAD\nLIST OF TRIALS:\nTRIAL NUMBER\n{listed}\n"
            "NAME:\nAverage\nLIST OF TRIALS:\nTRIAL NUMBER\n     +0\n"
        )
    else:
        (path / "bad.segments").write_text("".join(f"{t + 1}\t0\t{trial_seconds}\n" for t in bad))
