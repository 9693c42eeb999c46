import psutil


def test_demo_transcribes_the_sample_and_stops_its_daemon(kiku):
    before = set(psutil.Process().children())
    status, out, _ = kiku("demo")
    assert (status, out.splitlines()) == (
        0,
        [
            "The quick brown fox jumps over the lazy dog.",
            "You can read these words while I am still speaking.",
        ],
    )
    assert set(psutil.Process().children()) <= before
