"""The default method: list the rates that a flow's packets had, and rank them.

For each block of a flow's samples:

    features/     the samples -> a dozen candidate rates, and the evidence for each
    facts         that evidence -> what happened, such as that a queue stood
    model/        a fitted network gives each candidate its probability
    choice        takes the likeliest, or asks `fallback`
    bursts        the rate of long bursts, where the choice is only a guess
    buckets/      token bucket shapers and policers
    blocks        all of those -> the block's estimate, with `remarks` as its notes

For each flow:

    flow/         its blocks' estimates and its slices of time -> one estimate

For both:

    rules         every rule, in one table; `conditions` has their longer tests
    grading       the probability and the rules that fired -> the confidence and the interval

The number that is reported is always measured, by pairs or in busy time, and so is a lower bound.
"""
