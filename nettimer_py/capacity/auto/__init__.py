"""The default method: list a link's candidate rates, and rank those that the facts allow.

    measuring/   a block's samples -> a dozen candidate rates, and the quantities that bear on them
    facts        those quantities -> what physically happened, by one small rule each
    limits       the facts -> the candidates that may be chosen, and how sure a choice may be
    fitted/      a network ranks those, and says whether the block is like those it was fitted on
    plain        the choice by rules alone, where it is not
    choice       takes the one or the other
    verdicts, remarks, grades   the choice -> an estimate with its interval, notes and confidence
    shapers, policers, changes   what else the samples show
    siblings, method   the row's conclusion

The number that is reported is always a measured rate, and so is a lower bound.
"""
