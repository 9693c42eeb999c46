"""Checks that several tables share. Each raises a `ValueError` that starts with the key's name."""

from kiku.clients.addresses import Address


def check_range(table: object, key: str, low: float, high: float) -> None:
    if not low <= (value := getattr(table, key)) <= high:
        raise ValueError(f"{key} must be from {low} to {high}, not {value}")


def check_choice(table: object, key: str, *choices: str) -> None:
    if (value := getattr(table, key)) not in choices:
        raise ValueError(f"{key} must be one of {', '.join(choices)}, not {value!r}")


def parse_address(address: str | None) -> Address | None:
    try:
        return None if address is None else Address.parse(address)
    except ValueError as error:
        raise ValueError(f"address: {error}") from None
