"""Everything between the run store and the statistics: it turns stored traces into stored results.

- `trace` analyzes one stored trace with `labrtn.analysis`, and returns its result line.
- `workers` runs many such analyses in parallel.
- `result_sets` stores their results, during a run or after it, and compares two sets.
- `importing` turns the files of other tools into traces, and `exporting` prepares a run for other tools.
- `run` is a run as users open it, and `review` lets them correct its results by hand.
- `selection` picks traces, `listing` lists their results, and `shifts` reads their samples for the reports.
"""
