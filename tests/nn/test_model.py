import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lpm_torch import LatentProbitModel
from tests.support import array, build, dense_row, fit, problem

KINDS = [{}, {"noise": "column"}, {"prior": "learned"}, {"prior": "mixture", "n_components": 3}]


def fitted(seed=0, classes=2, **options):
    X, y, _ = problem(seed, classes=classes, gaps=0.1)
    return fit(build(X, **options), X, y, max_iter=5, head_l1=0.1), X, y


@given(st.integers(0, 1000), st.sampled_from(KINDS), st.sampled_from([2, 3]))
def test_inference_matches_dense_gaussian_algebra(seed, kind, classes):
    model, X, y = fitted(seed, classes, **kind)
    x, labels = X["a"][20:28].copy(), y["a"][20:28]
    x[0] = np.nan
    mean, covariance = map(array, model.encode(x, "a", return_covariance=True))
    filled, spread = map(array, model.impute(x, "a"))
    probabilities = array(model.predict_proba(x, "a"))
    likelihood = array(model.log_likelihood(x, "a", labels))
    for i, row in enumerate(x):
        density, positive, m, V = dense_row(model, "a", row)
        odds = positive / (1 - positive)
        expected = np.r_[1 - positive, positive] if classes == 2 else odds / odds.sum()
        label = 0 if np.isnan(labels[i]) else np.log(expected[int(labels[i])])
        np.testing.assert_allclose(probabilities[i], expected, atol=1e-8)
        np.testing.assert_allclose(likelihood[i], density + label, atol=1e-7)
        np.testing.assert_allclose(np.r_[mean[i], filled[i]], m, atol=1e-9)
        np.testing.assert_allclose(covariance[i], V[:2, :2], atol=1e-9)
        np.testing.assert_allclose(spread[i] ** 2, V.diagonal()[2:], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_and_prediction_match_quadrature(kind):
    model, X, _ = fitted(standardize=False, **kind)
    row = X["b"][np.isfinite(X["b"]).all(1)][0]
    axis = np.linspace(-12, 12, 601)
    s = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    weights, means, sigma = map(array, model.latent_prior())
    prior = sum(w * stats.multivariate_normal(mu, sigma).pdf(s) for w, mu in zip(weights, means, strict=True))
    centre = s @ array(model.loadings("b")).T + array(model.offset("b"))
    joint = prior * stats.norm.pdf(row, centre, np.sqrt(array(model.noise_variance("b")))).prod(1) * 0.04**2
    positive = joint @ stats.norm.cdf(s @ array(model.head.weight) + array(model.head.bias))
    assert model.log_likelihood(row[None], "b").item() == pytest.approx(np.log(joint.sum()), abs=1e-8)
    assert model.log_likelihood(row[None], "b", [1]).item() == pytest.approx(np.log(positive), abs=1e-8)
    assert model(row[None], "b").item() == pytest.approx(stats.norm.ppf(positive / joint.sum()), abs=1e-8)
    np.testing.assert_allclose(array(model.encode(row[None], "b"))[0], joint @ s / joint.sum(), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_everything_is_differentiable_in_rows_and_parameters(kind):
    model, X, y = fitted(**kind)
    gaps = torch.from_numpy(np.isnan(X["a"][:3]))
    x = torch.from_numpy(X["a"][:3]).nan_to_num().requires_grad_()

    def everything(x, *parameters):  # gradcheck perturbs the parameters in place
        x = x.masked_fill(gaps, torch.nan)
        parts = [model(x, "a"), model.predict_proba(x, "a"), model.log_likelihood(x, "a", y["a"][:3])]
        parts += [
            *model.encode(x, "a", return_covariance=True),
            *model.impute(x, "a"),
            model.translate(x, "a", "b"),
        ]
        return torch.cat([part.flatten() for part in parts])

    assert torch.autograd.gradcheck(everything, (x, *model.parameters()), fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_model(kind):
    model, _, _ = fitted(**kind)
    rows, labels = model.sample(40_000, "a", torch.Generator().manual_seed(0))
    _, positive, mean, covariance = dense_row(model, "a", np.full(5, np.nan))
    scale = np.sqrt(covariance.diagonal()[2:])
    np.testing.assert_allclose((array(rows).mean(0) - mean[2:]) / scale, 0, atol=0.03)
    np.testing.assert_allclose(
        (np.cov(array(rows).T) - covariance[2:, 2:]) / np.outer(scale, scale), 0, atol=0.03
    )
    assert labels.mean() == pytest.approx(positive[0], abs=0.01)


def test_translation_maps_the_posterior_mean_into_raw_units():
    model, X, _ = fitted()
    center, scale = model.standardization("b")
    expected = center + scale * (model.encode(X["a"], "a") @ model.loadings("b").T + model.offset("b"))
    torch.testing.assert_close(model.translate(X["a"], "a", "b"), expected)


def test_float32_agrees_with_float64_far_into_the_tails():
    X, y, _ = problem()
    single = fit(build(X, 6, 1e-3).float(), X, y, max_iter=5)
    double = copy.deepcopy(single).double()
    x = torch.tensor(X["a"][:9] * np.logspace(0, 4, 9)[:, None], dtype=torch.float32, requires_grad=True)
    results = []
    for model in (single, double):
        likelihood = model.log_likelihood(x, "a", [0] * 9) + model.log_likelihood(x, "a", [1] * 9)
        results.append([model(x, "a"), likelihood, *torch.autograd.grad(likelihood.sum(), x)])
    assert results[0][0].dtype == torch.float32 and results[0][0].abs().max() > 1e3
    for ours, theirs in zip(*results, strict=True):
        torch.testing.assert_close(ours.double(), theirs.double(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("head", ["probit", "bayesian"])
def test_the_short_cut_for_long_tables_changes_nothing(dtype, classes, head):
    X, y, _ = problem(classes=classes, rows=(5000, 60), gaps=0.01)
    X["a"][:, 2] = 7.0
    model = fit(build(X, noise="column", head=head), X, y, max_iter=3)
    x = X["a"].astype(dtype)
    whole, parts = model(x, "a"), torch.cat([model(part, "a") for part in np.split(x, 5)])
    torch.testing.assert_close(whole, parts, rtol=0, atol=1e-10)
    inputs = list(model.head.parameters())[:2]
    gradients = [torch.autograd.grad(scores.sum(), inputs) for scores in (whole, parts)]
    torch.testing.assert_close(*gradients)
    x[4500, 1] = np.inf
    with pytest.raises(ValueError, match="'a', row 4500, column 1 is infinite"):
        model(x, "a")


def test_frames_are_matched_by_name_and_any_array_is_accepted():
    X, y, _ = problem(widths=(3,))
    frame = pd.DataFrame(X["a"].round(), columns=["p", "q", "r"])
    model = fit(LatentProbitModel({"a": frame.columns}, 2), {"a": frame[["r", "p", "q"]]}, y, max_iter=3)
    values = frame.to_numpy()
    frozen = values.copy()
    frozen.flags.writeable = False
    forms = [
        frame[["q", "r", "p"]],
        pl.from_pandas(frame[["r", "q", "p"]]),
        frame.astype("Int64"),
        values.tolist(),
    ]
    for form in [*forms, frozen, values.astype(int), values[::-1].copy()[::-1], values.astype(">f8")]:
        torch.testing.assert_close(model(form, "a"), model(values, "a"))
    assert model.predict_proba(values[:0], "a").shape == (0, 2)
    with pytest.raises(ValueError, match="'a' lack the columns 'q'"):
        model(frame.rename(columns={"q": "other"}), "a")


@pytest.mark.parametrize("name", ["train", "type", "a.b", "_parameters", "naïve table"])
def test_any_text_names_a_domain(name, tmp_path):
    X, y, _ = problem(widths=(4,))
    X, y = {name: X["a"]}, {name: y["a"]}
    fit(build(X), X, y, max_iter=2).save(tmp_path / "model.ckpt")
    assert LatentProbitModel.load(tmp_path / "model.ckpt").domains == (name,)


def test_copies_are_independent_and_construction_leaves_the_global_seed_alone():
    state = torch.get_rng_state()
    model, X, _ = fitted(prior="mixture")
    assert torch.equal(state, torch.get_rng_state())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(X["a"], "a"), model(X["a"], "a"))
        twin.set_parameters(bias=9.0)
        assert model.head.bias != 9


def test_a_state_dict_carries_the_shapes_that_a_fit_chose():
    X, y, _ = problem(classes=3, latent=3)
    y = {name: [None if np.isnan(v) else "xyz"[int(v)] for v in labels] for name, labels in y.items()}
    model, twin = fit(build(X, "auto"), X, y, max_iter=2), build(X, "auto")
    twin.load_state_dict(model.state_dict())
    assert twin.classes == ["x", "y", "z"] and twin.fitted
    assert torch.equal(twin(X["b"], "b"), model(X["b"], "b"))
    with pytest.raises(ValueError, match="same domains"):
        LatentProbitModel({"a": 7, "b": 5}).load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match="has the noise 0.3 and this one has 5.0"):
        build(X, "auto", 5.0).load_state_dict(model.state_dict())


def test_no_tensor_is_left_on_another_device():
    model, X, y = fitted(noise="column", prior="mixture")
    model.to("meta")
    for result in (
        model.predict_proba(X["a"], "a"),
        model.loss(X["a"], "a", y["a"]),
        *model.impute(X["a"], "a"),
    ):
        assert result.device.type == "meta"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"domains": {}}, "domains must map"),
        ({"domains": {"a": 0}}, "width of domain 'a'"),
        ({"domains": {"a": ["x", "x"]}}, "'a' repeats the column names 'x'"),
        ({"domains": {1: 3}}, "name must be non-empty text"),
        ({"latent_dim": 0}, "latent_dim"),
        ({"latent_dim": 2.5}, "latent_dim"),
        ({"noise": 0}, "noise must be a finite number above 0"),
        ({"noise": float("nan")}, "noise"),
        ({"noise": "row"}, "'domain', 'column'"),
        ({"noise_floor": 2}, "less than 1"),
        ({"prior": "flat"}, "prior must be one of"),
        ({"n_components": 2}, "prior='mixture'"),
        ({"head": "logit"}, "head must be one of"),
        ({"standardize": "yes"}, "True or False"),
        ({"classes": [1]}, "number of classes"),
        ({"tie": {"b": {}}}, "Unknown domain 'b'"),
        ({"tie": {"a": {7: "x"}}}, "tie names the column 7"),
        ({"tie": {"a": {0: "x", 1: "x"}}}, "different domains only"),
        ({"latent_dim": 10**6}, "above the limit of 512"),
        ({"domains": {"a": 10**12}}, "above the limit of 1,000,000"),
        ({"domains": {"a": 200_000}, "latent_dim": 500}, "limit of 50,000,000 loadings"),
        ({"domains": {str(i): 1 for i in range(10_001)}}, "above the limit of 10,000"),
    ],
)
def test_invalid_settings(options, message):
    with pytest.raises(ValueError, match=message):
        LatentProbitModel(**{"domains": {"a": 3}, **options})


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m(np.zeros((2, 4)), "a"), "'a' has 3 columns, but these rows have 4"),
        (lambda m: m(np.zeros(3), "a"), "reshape"),
        (lambda m: m(np.zeros((2, 3)), "z"), "Unknown domain 'z'. Use one of 'a'"),
        (lambda m: m([[1, 2, 3], [1, -np.inf, 3]], "a"), "row 1, column 'q' is infinite"),
        (lambda m: m([[1, 2, "many"]], "a"), "row 0, column 'r' holds 'many'"),
        (lambda m: m([[1, 2, 3], [1]], "a"), "differ in length"),
        (lambda m: m.log_likelihood(np.zeros((2, 3)), "a", [1]), "2 rows but 1 labels"),
        (
            lambda m: m.log_likelihood(np.zeros((1, 3)), "a", [-1]),
            "label -1, but the model's classes are 0, 1",
        ),
        (lambda m: m.set_parameters(weight=[1, 2, 3]), r"weight must have shape \(2,\)"),
        (lambda m: m.set_parameters(mean=[1, 2]), "prior='learned'"),
        (lambda m: m.add_domain("a", 2), "already has a domain 'a'"),
    ],
)
def test_invalid_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(LatentProbitModel({"a": ["p", "q", "r"]}, 2))
