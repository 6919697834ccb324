"""Each kind of series in NWB's schema is read as pynwb reads it."""

import datetime
import inspect

import numpy as np
import pytest

import spiketorch as st
from spiketorch.io.signal_reading import read_signal
from spiketorch.io.signals import SignalFormat

pynwb = pytest.importorskip("pynwb")
pytestmark = pytest.mark.filterwarnings("ignore")
SAMPLES = 40
NOT_SIGNALS = {"AnnotationSeries": "must hold numbers", "SpikeEventSeries": "holds events"}


def kinds_in_schema():
    types = pynwb.get_type_map()
    names = types.namespace_catalog.get_namespace("core").get_registered_types()
    return {
        name: each for name in names if issubclass(each := types.get_dt_container_cls(name, "core"), pynwb.TimeSeries)
    }


KINDS = kinds_in_schema()


def new_file():
    return pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))


def saved(file, path):
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


def numbers(*shape):
    return np.random.default_rng(len(shape)).integers(-99, 99, (SAMPLES, *shape)).astype(np.int16)


def arguments_by_kind(file):
    """What each kind needs beside its name and its times."""
    device = file.create_device("device")
    group = file.create_electrode_group("group", "group", "cortex", device)
    for _ in range(2):
        file.add_electrode(group=group, location="cortex")
    channel = pynwb.ophys.OpticalChannel(name="green", description="green", emission_lambda=500.0)
    plane = file.create_imaging_plane("plane", channel, "plane", device, 900.0, "GFP", "cortex")
    segments = pynwb.ophys.ImageSegmentation()
    file.create_processing_module("ophys", "test").add(segments)
    rois = segments.create_plane_segmentation("rois", plane, "rois")
    for each in range(2):
        rois.add_roi(pixel_mask=[(each, 0, 1.0)])
    pictures = pynwb.image.ImageSeries(name="pictures", data=numbers(2, 3), unit="1", rate=1.0)
    file.add_acquisition(pictures)
    bands = pynwb.misc.FrequencyBandsTable()
    for each in range(3):
        bands.add_band(band_name=f"band {each}", band_limits=[float(each), each + 1.0])
    pipette = {"data": numbers(), "electrode": file.create_icephys_electrode("pipette", device, "test"), "gain": 1.0}
    image = {"data": numbers(2, 3), "unit": "1"}

    def electrodes():
        return {"electrodes": file.create_electrode_table_region([0, 1], "both")}

    return {
        "TimeSeries": {"data": numbers(), "unit": "m"},
        "AbstractFeatureSeries": {"data": numbers(2), "features": ["a", "b"], "feature_units": ["m", "m"]},
        "AnnotationSeries": {"data": ["word"] * SAMPLES},
        "DecompositionSeries": {"data": numbers(2, 3), "metric": "power", "bands": bands},
        "ElectricalSeries": {"data": numbers(2), "channel_conversion": [1.0, 10.0]} | electrodes(),
        "ImageMaskSeries": image | {"masked_imageseries": pictures},
        "ImageSeries": image,
        "IndexSeries": {"data": np.arange(SAMPLES, dtype=np.uint32) % 3, "unit": "N/A", "indexed_timeseries": pictures},
        "IntervalSeries": {"data": np.tile(np.int8([1, -1]), SAMPLES // 2)},
        "OnePhotonSeries": image | {"imaging_plane": plane},
        "OpticalSeries": image | {"distance": 1.0, "field_of_view": [1.0, 1.0], "orientation": "up"},
        "OptogeneticSeries": {"data": numbers(), "site": file.create_ogen_site("site", device, "site", 470.0, "V1")},
        "PatchClampSeries": pipette | {"unit": "volts"},
        "RoiResponseSeries": {"data": numbers(2), "unit": "1", "rois": rois.create_roi_table_region("all", [0, 1])},
        "SpatialSeries": {"data": numbers(2), "reference_frame": "corner"},
        "SpikeEventSeries": {"data": numbers(2, 3)} | electrodes(),
        "TwoPhotonSeries": image | {"imaging_plane": plane},
    } | {name: pipette for name in KINDS if "Clamp" in name and name != "PatchClampSeries"}


@pytest.fixture(scope="module")
def all_kinds(tmp_path_factory):
    file = new_file()
    arguments = arguments_by_kind(file)
    for index, (name, kind) in enumerate(KINDS.items()):
        accepted = {each["name"] for each in inspect.getattr_static(kind.__init__, "__docval__")["args"]}
        has_rate = index % 2 and "rate" in accepted
        clock = {"rate": 30.0, "starting_time": 2.5} if has_rate else {"timestamps": np.arange(SAMPLES) ** 1.1}
        scale = {key: value for key, value in {"conversion": 0.25, "offset": -3.0}.items() if key in accepted}
        series = kind.__new__(kind, in_construct_mode=True)  # as when a file is read, which admits deprecated kinds
        series.__init__(name=name, **arguments[name] | clock | (scale if name != "IndexSeries" else {}))
        series._in_construct_mode = False
        file.add_acquisition(series)
    return saved(file, tmp_path_factory.mktemp("nwb") / "kinds.nwb")


def test_each_kind_of_series_has_the_values_and_times_of_pynwb(all_kinds):
    assert len(KINDS) > 20
    with pynwb.NWBHDF5IO(all_kinds) as reader:
        for name, series in reader.read().acquisition.items():
            if name in NOT_SIGNALS:
                with pytest.raises(st.InputError, match=NOT_SIGNALS[name]):
                    read_signal(name, all_kinds, (), SignalFormat())
                continue
            found = read_signal(name, all_kinds, (), SignalFormat())
            np.testing.assert_allclose(found.values, series.get_data_in_units().reshape(SAMPLES, -1), err_msg=name)
            np.testing.assert_allclose(found.times / 1000, series.get_timestamps(), err_msg=name)


def read_back(folder, series, **options):
    file = new_file()
    file.add_acquisition(series)
    return read_signal(series.name, saved(file, folder / "a.nwb"), (), SignalFormat(**options))


def test_a_mark_is_compared_before_the_conversion(tmp_path):
    data = np.where(np.arange(SAMPLES) % 10, numbers() + 200, -1).astype(np.int16)
    series = pynwb.TimeSeries(name="frame_position", data=data, unit="m", conversion=0.002, rate=50.0)
    found = read_back(tmp_path, series, missing=["-1"])
    np.testing.assert_allclose(found.values[:, 0], np.where(data < 0, np.nan, 0.002 * data), rtol=1e-6)


def test_a_series_of_steps_is_not_interpolated(tmp_path):
    data = np.tile([0.0, 1.0], 20)
    series = pynwb.TimeSeries(name="contrast", data=data, unit="1", timestamps=np.arange(40) * 5.0, continuity="step")
    assert read_back(tmp_path, series).at(np.array([0, 4999, 5000, 9999.0]), 0)[:, 0].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("unit", ["radians", "degrees"])
def test_an_angle_has_the_unit_of_its_series(tmp_path, unit):
    series = pynwb.behavior.SpatialSeries(name="wheel", data=numbers(), unit=unit, reference_frame="start", rate=50.0)
    assert read_back(tmp_path, series).angle_units == (unit,)
