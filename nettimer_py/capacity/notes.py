"""The reasons to doubt an estimate, or to have none: the bits of an estimate's `notes`."""

NO_DATA = 1 << 0
TOO_SHORT = 1 << 1
ALL_SQUEEZED = 1 << 2
ONE_WAY = 1 << 3
DUPLICATES = 1 << 4
UNSEEN = 1 << 5
BELOW_THROUGHPUT = 1 << 6
UNFILLED = 1 << 7
MAYBE_UNFILLED = 1 << 8
UNCLEAR = 1 << 9
RIVALS = 1 << 10
COARSE_CLOCK = 1 << 11
COALESCED = 1 << 12
ACKS_BUNCHED = 1 << 13
LOSS = 1 << 14
SMALL_PACKETS = 1 << 15
SHAPED = 1 << 16
POLICED = 1 << 17
CHANGED = 1 << 18
FEW_PAIRS = 1 << 19
NEEDS_DELAYS = 1 << 20
NEEDS_PAIRS = 1 << 21
NEEDS_TWINS = 1 << 22
NOT_CONVERGED = 1 << 23
FEW_CLEAN = 1 << 24
NO_TWIN_MODES = 1 << 25
WEAK_TWINS = 1 << 26
MISPLACED = 1 << 27
UNFAMILIAR = 1 << 28
MAYBE_SHARE = 1 << 29
STEADY = 1 << 30
ONE_AT_A_TIME = 1 << 31
BORROWED = 1 << 32
NOT_DELIVERED = 1 << 33
NEVER_QUEUED = 1 << 34
BROADCAST = 1 << 35
OWN_LINK = 1 << 36
FALSE_CLOCK = 1 << 37
BUCKET_MAY_HIDE = 1 << 38
UNCONFIRMED = 1 << 39
ACKS_QUEUED = 1 << 40
UNANSWERED = 1 << 41

# The reasons why one particular number is not sure. They go when that number goes.
DOUBTS = (
    RIVALS
    | FEW_PAIRS
    | MAYBE_UNFILLED
    | STEADY
    | NEVER_QUEUED
    | MAYBE_SHARE
    | UNFAMILIAR
    | UNCONFIRMED
)
