def figure(what: str, value: str) -> None:
    print(f"  {what:<58}{value:>14}", flush=True)


def target(what: str, value: str, goal: str, met: bool) -> bool:
    print(f"  {what:<58}{value:>14}   target {goal}: {'met' if met else 'MISSED'}", flush=True)
    return met
