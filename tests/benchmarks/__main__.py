"""`make bench`, or `make bench ONLY="default convex"`. Prints Markdown tables."""

import os
import platform
import sys


def main():
    if hasattr(os, "sched_setaffinity"):  # both sides of every ratio get the same two cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    from tests.benchmarks import (
        accuracy,
        choosing,
        claims,
        comparing,
        cpu,
        database,
        faults,
        features,
        marked,
        nights,
        profiles,
        quality,
        quick,
        report,
        rounds,
        scale,
        speed,
    )

    names = "reduction memory first_run convex flexmix nightly"
    verdicts = "single_groups dealt_ids planted hard_populations seeds tiny heaps real_weeks real_nights"
    tables = {
        quick.HEADER: [quick.quick],
        speed.PEER: [speed.default, speed.given_k],
        speed.HEADER: [getattr(speed, name) for name in names.split()] + [faults.latency, database.database],
        scale.HEADER: [scale.traffic],
        cpu.HEADER: [cpu.cpu_customers, cpu.further_customers, cpu.fifty_million, cpu.cpu_stores],
        faults.HEADER: [faults.soak],
        report.HEADER: [report.report],
        rounds.HEADER: [rounds.rounds],
        accuracy.CLASSIFYING: [accuracy.real_classes],
        accuracy.IN_SPACE: [accuracy.real_places],
        accuracy.CLUSTERING: [accuracy.real_clusters],
        accuracy.CHOOSING: [accuracy.real_k],
        accuracy.REPEATING: [accuracy.real_repeats],
        accuracy.SIMULATED: [accuracy.simulated],
        choosing.HEADER: [getattr(choosing, name) for name in verdicts.split()]
        + [accuracy.real_choices, accuracy.real_times],
        marked.CLASSIFYING: [marked.marked_classes],
        marked.CLUSTERING: [marked.marked_clusters],
        comparing.HEADER: [comparing.dealt_weeks],
        comparing.FADING: [comparing.faded_households],
        profiles.HEADER: [profiles.real_profiles],
        features.HEADER: [features.features, features.features_tenfold],
        claims.HEADER: [claims.random_labels],
        nights.HEADER: [nights.planted_faults, nights.false_alerts, nights.steadiness],
        ("Diagnostic", "Result"): [quality.trust],
    }
    known = [function.__name__ for functions in tables.values() for function in functions]
    wanted = set(sys.argv[1:] or known)
    if wanted - set(known):
        sys.exit(f"Choose from: {' '.join(known)}")
    print(f"{platform.platform()}, Python {platform.python_version()}")
    for header, functions in tables.items():
        if chosen := [function for function in functions if function.__name__ in wanted]:
            print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
            for row in (row for function in chosen for row in function()):
                print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
