"""Which of the daemons that share a database may take command of a site."""

from enum import Enum, auto

from sqlalchemy import Update, select, update

from storage.store import Store
from storage.tables import leases

LEASE_SECONDS = 20.0
NOBODY = ""


class Lease(Enum):
    HELD = auto()
    TAKEN = auto()  # by another daemon
    UNKNOWN = auto()  # the database does not answer


class Contender:
    """The holder keeps raising a count. Another takes over once it has watched that stand still for LEASE_SECONDS.

    So no two clocks need agree, and an outage of the database or the broker deposes nobody. An advisory lock would
    stay with a holder that has frozen.
    """

    def __init__(self, site: str, role: str, daemon: str) -> None:
        self._key = {"site": site, "role": role}
        self._row = leases.c.site == site, leases.c.role == role
        self._daemon = daemon
        self._watched: tuple[int, float] | None = None  # the count, and since when

    def contend(self, store: Store, fit: bool, seconds: float) -> Lease:
        """Keeps or takes the lease if `fit`, and otherwise only looks. `seconds` is monotonic. Raises StorageError."""
        watched, self._watched = self._watched, None  # an error breaks the watch
        rows = store.rows(select(leases.c.daemon, leases.c.renewals).where(*self._row))
        if not rows:
            store.change(store.insert(leases).values(**self._key, daemon=NOBODY, renewals=0).on_conflict_do_nothing())
        holder, renewals = rows[0] if rows else (NOBODY, 0)
        since = watched[1] if watched and watched[0] == renewals else seconds
        free = holder in (NOBODY, self._daemon) or seconds - since >= LEASE_SECONDS
        if fit and free:
            won = store.change(self._hand_to(self._daemon).where(leases.c.renewals == renewals))
            return Lease.HELD if won else Lease.TAKEN
        self._watched = (renewals, since) if fit else None  # the holder may be cut off by the same outage
        return Lease.HELD if holder == self._daemon else Lease.TAKEN

    def release(self, store: Store) -> None:
        store.change(self._hand_to(NOBODY).where(leases.c.daemon == self._daemon))

    def _hand_to(self, daemon: str) -> Update:
        return update(leases).where(*self._row).values(daemon=daemon, renewals=leases.c.renewals + 1)
