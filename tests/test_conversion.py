"""One converter serves every array that comes in."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tiba_jax as tiba

METHOD, X = tiba.Mapped(12), np.linspace(0, 1, 9)


def decay(rate, start=1.0):
    return tiba.LinearIDE(interval=(0, 1), coefficients=[rate, 1], boundary=tiba.initial(start))


def fit(y, model=decay, initial=0.5, x=X):
    return tiba.calibrate(model, initial, x, y, method=METHOD)


@pytest.mark.slow
def test_masks_inside_lists():
    spoiled = np.ma.masked_greater(np.where(X == 0.5, 99, np.exp(-X)), 9)
    np.testing.assert_allclose(fit([spoiled, spoiled]).params, 1, rtol=1e-8)
    assert fit(list(spoiled)).params == pytest.approx(1)


def test_a_masked_member_of_a_sweep_has_no_answer():
    with pytest.warns(tiba.AccuracyWarning, match="1 of 2"):
        result = tiba.sweep(decay, np.ma.array([1.0, 2.0], mask=[0, 1]), at=1, method=METHOD)
    np.testing.assert_allclose(result.values, [np.exp(-1), np.nan])


@pytest.mark.parametrize(
    "time", [np.timedelta64(2, "s"), np.timedelta64(2000, "ms"), datetime.timedelta(seconds=2)]
)
def test_durations_have_no_unit_and_are_refused(time):
    for use in [
        lambda: tiba.LinearIDE(interval=(0, time), coefficients=[1]),
        lambda: tiba.solve(decay(1.0), METHOD)(time),
        lambda: tiba.solve(decay(1.0), METHOD)(np.array([time])),
        lambda: tiba.sweep(decay, [1.0], at=time),
        lambda: tiba.Table([time, 2 * time], [1, 2]),
        lambda: tiba.Delay(time),
    ]:
        with pytest.raises(TypeError, match="durations to numbers"):
            use()


def test_a_frame_of_one_column_as_y():
    frame = pd.DataFrame({"x": X, "y": np.exp(-X)})
    assert fit(frame[["y"]], x=frame[["x"]]).params == pytest.approx(1)


def test_a_frame_as_the_members_of_a_sweep():
    frame = pd.DataFrame({"rate": [1.0, 2.0], "start": [3, 4]})
    for model in (lambda p: decay(p["rate"], p.start), lambda p: decay(p[0], p[1])):
        result = tiba.sweep(model, frame, at=1, method=METHOD)
        np.testing.assert_allclose(result.values, [3 * np.exp(-1), 4 * np.exp(-2)])


def test_a_series_as_the_start_of_a_fit():
    start = pd.Series({"start": 1.0, "rate": 0.5})
    found = fit(3 * np.exp(-X), lambda p: decay(p["rate"], p["start"]), start)
    assert dict(found.params) == pytest.approx({"start": 3, "rate": 1})


@pytest.mark.parametrize("cell", ["19,03", "<0.02"])
def test_a_cell_that_is_no_number_is_shown_with_its_row(cell):
    column = pd.Series(["1.5", "2", cell, *"123456"])
    for use in (lambda: fit(column), lambda: tiba.Table(X, column)):
        with pytest.raises(TypeError, match=f'row 2 holds .{cell}.*decimal=","'):
            use()


@pytest.mark.parametrize("cell", ["4.16J", "4.16j", "(0.5)", "1_0", "J"])
def test_text_that_only_python_reads_as_a_number_is_refused(cell):
    with pytest.raises(TypeError, match="row 2 holds"):
        tiba.Table(X, ["1.5", "2", cell, *"123456"])


def test_complex_numbers_as_python_writes_them():
    values = [1 + 2j, 3j, -1e-7 - 2j, 4.0]
    np.testing.assert_array_equal(tiba.Table(X[:4], list(map(str, values))).values, values)


def test_masked_text_is_a_gap():
    text = np.ma.array(["1", "-999", "3", "4"], mask=[0, 1, 0, 0])
    np.testing.assert_array_equal(tiba.Table(X[:4], text).values, [1, 3, 4])


def test_a_blank_in_a_step_table():
    rain = np.where(X == 0.5, np.nan, 1.0)
    with pytest.warns(UserWarning, match="first at x = 0.5.*nan_to_num"):
        tiba.Table(X, rain, kind="step")

    def model(gain):
        forcing = tiba.Table(X, gain * rain, kind="linear")
        return tiba.LinearIDE(interval=(0, 1), coefficients=[1], forcing=forcing)

    with pytest.raises(ValueError, match="cannot drop its blank rows"):
        fit(X, model)


@pytest.mark.parametrize("label", ["size", "T", "real", "ndim"])
def test_a_label_that_is_an_attribute_of_an_array(label):
    frame = pd.DataFrame({label: [3.0, 4.0]})
    for model in (lambda p: decay(jnp.sum(getattr(p, label))), lambda p: decay(p[0])):
        result = tiba.sweep(model, frame, at=1, method=tiba.Mapped(24))
        np.testing.assert_allclose(result.values, np.exp([-3, -4]), rtol=1e-6)


def test_bounds_and_starts_go_by_label_for_a_model_that_unpacks():
    start, upper = pd.Series({"rate": 0.5, "start": 1.0}), pd.Series({"start": 5.0, "rate": 2.0})
    arguments = lambda p: decay(*p), start, X, 3 * np.exp(-X)
    starts = pd.DataFrame({"start": [4.0, 4.5], "rate": [1.5, 0.1]})
    found = tiba.calibrate(*arguments, bounds=({"rate": 0}, upper), starts=starts, method=METHOD)
    np.testing.assert_allclose(found.params, [1, 3])
    with pytest.raises(ValueError, match="`bounds` has the labels"):
        tiba.calibrate(*arguments, bounds=(None, upper.rename({"rate": "speed"})))


def test_series_with_their_labels_in_different_orders():
    x, y = pd.Series(X), pd.Series(np.exp(-X), index=range(8, -1, -1))
    for use in [
        lambda: fit(y, x=x),
        lambda: tiba.Table(x, y),
        lambda: tiba.sweep(lambda p: decay(**p), dict(rate=x, start=y), at=1, method=METHOD),
    ]:
        with pytest.warns(UserWarning, match="same labels in different orders"):
            use()


@pytest.mark.slow
def test_sets_and_points_with_their_labels_in_different_orders():
    doses = pd.Series({"a": 1.0, "b": 1.5, "c": 2.0})
    x = pd.Series(X, index=X)
    y = pd.DataFrame(np.outer(doses, np.exp(-X)), index=doses.index, columns=X)

    def joint(doses, y, x=x):
        return fit(y, lambda p: decay(**p), dict(rate=0.5, start=tiba.Fixed(tiba.Each(doses))), x)

    found = joint(doses, y)
    assert found.params["rate"] == pytest.approx(1)
    for name, use in [
        ("start", lambda: joint(doses[::-1], y)),
        ("start", lambda: found.refit(y[::-1])),
        ("`x`", lambda: joint(doses, y, x[::-1])),
        ("`x`", lambda: found.refit(y.iloc[:, ::-1])),
    ]:
        with pytest.warns(UserWarning) as caught:
            use()
        assert name in str(caught[0].message)
        assert "same labels in different orders" in str(caught[0].message)
