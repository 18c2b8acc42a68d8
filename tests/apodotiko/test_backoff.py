from apodotiko.backoff import Backoff


def test_a_pause_doubles_up_to_the_longest():
    pauses = map(Backoff(first_seconds=0.5, longest_seconds=3.0).pause_seconds, (1, 2, 3, 4, 10**6))
    assert list(pauses) == [0.5, 1.0, 2.0, 3.0, 3.0]
