"""The rule that says which client stands apart."""

from dataclasses import replace

import pytest

from apodotiko.actions.opening import Opening
from apodotiko.driver.apart import Evidence, standing_apart
from benchmarks.standing_apart import Federation, rates


def measured(name, accuracy, samples=100, rows=300, **metrics):
    return Evidence(name, rows, metrics={"accuracy": accuracy, **metrics}, samples=samples)


def usual(count, **metrics):
    return [measured(f"usual-{n}", 0.84 + n % 3 / 100, **metrics) for n in range(count)]


def test_its_words_state_the_figures():
    assert standing_apart([measured("north", 0.15), *usual(3)]) == {
        "north": "north stands apart: the model's accuracy on held-out rows is 0.15 there, and 0.85 at the median of "
        "3 other clients"
    }


@pytest.mark.parametrize("others", [1, 2, 3, 999])
def test_it_finds_the_one_in_a_fleet_of_any_size(others):
    assert list(standing_apart([*usual(others), measured("north", 0.15)])) == ["north"]


def test_of_two_it_blames_neither():
    assert "either can be the unusual one" in standing_apart([measured("north", 0.15), *usual(1)])["north"]


@pytest.mark.parametrize("clients", [[], [Evidence("a"), Evidence("b")], [measured("a", 0.1)], usual(4)])
def test_without_a_difference_nobody_stands_apart(clients):
    assert standing_apart(clients) == {}


@pytest.mark.parametrize(("samples", "named"), [(6, []), (200, ["north"])])
def test_few_rows_need_a_wider_gap(samples, named):
    assert list(standing_apart([measured("north", 0.5, samples), *usual(3)])) == named


def test_a_gap_that_is_certain_but_small_does_not_count():
    assert standing_apart([measured("north", 0.78, 10**6), *usual(3, samples=10**6)]) == {}


def test_a_site_whose_rows_the_model_ranks_well_merely_differs():
    assert standing_apart([measured("north", 0.4, auc=0.88), *usual(3, auc=0.9)]) == {}


def test_an_auc_the_wrong_way_round_counts_though_the_model_is_unsure():
    clients = [measured("north", 0.84, auc=0.1, loss=0.7), *usual(3, auc=0.9, loss=0.68)]
    assert list(standing_apart(clients)) == ["north"]


def test_among_many_that_differ_widely_the_worst_is_not_singled_out():
    assert standing_apart([measured(str(n), 0.3 + n / 150, 10**4) for n in range(100)]) == {}


def test_a_site_that_decides_the_model_stands_apart_and_not_all_the_others():
    clients = [measured("large", 0.85, rows=2000), measured("a", 0.15), measured("b", 0.17)]
    assert list(standing_apart(clients)) == ["large"]


@pytest.mark.parametrize(("first_loss", "named"), [(0.9, []), (0.5, ["north"])])
def test_a_high_loss_that_falls_with_the_others_does_not_count(first_loss, named):
    others = [Evidence(name, 300, 0.1, Opening(0.1, 200), first_loss=0.2) for name in "abc"]
    assert (
        list(standing_apart([Evidence("north", 300, 0.5, Opening(0.6, 200), first_loss=first_loss), *others])) == named
    )


@pytest.mark.parametrize("loss", [0.0, -3.0, 1e308])
def test_any_loss_of_a_tasks_own_can_be_judged(loss):
    alike = Evidence("a", 300, loss, Opening(loss, 40), {"loss": loss, "accuracy": 85.0}, 60, loss)
    assert standing_apart([replace(alike, name=name) for name in "abc"]) == {}


def test_of_trained_sites_it_names_the_flipped_one_alone_whatever_they_tell():
    assert set(rates(Federation((400,) * 4, is_first_flipped=True), seeds=3).values()) == {(1, 0)}


def test_trained_sites_at_which_a_rare_label_differs_are_seldom_named():
    found = rates(Federation((300,) * 4, log_odds=-4, differences=1.5), seeds=20)
    assert max(false_alarms for _, false_alarms in found.values()) <= 0.1


def test_a_survival_model_is_judged_by_its_concordance_since_a_large_sites_loss_is_always_higher():
    def site(name, concordance, loss):
        return Evidence(name, 500, metrics={"concordance": concordance, "loss": loss}, samples=500)

    others = [site(f"usual-{it}", 0.7, 0.8) for it in range(3)]
    assert standing_apart([site("large", 0.7, 4.0), *others]) == {}
    assert list(standing_apart([site("reversed", 0.35, 0.8), *others])) == ["reversed"]
