# yaml-language-server: $schema=../docs/job.schema.json
# A scheduled job: dyadspark run conf/daily.yaml --date 2026-03-08
experiment: noise-cancellation
dyads:
  table: analytics.calls
  source: caller
  target: callee
  time: day
assignments:
  # Everyone in the experiment's buckets. An exposure log alone also works: see docs/experiment.md.
  table: experiments.buckets
  where: experiment = 'noise-cancellation'
  unit: user_id
  variant: variant
  time: first_exposed_day  # null until then; a date, as the calls' time is
  unexposed: keep
design:
  control: old
  split: {old: 2, new: 1}
  traffic: 0.1  # of the eligible users, as the flag tool shows it
window:
  start: 2026-03-01
  end: ${date}
pre_window: {start: 2026-02-15, end: 2026-03-01}
monitor: {until: 2026-03-15, every: 1d}
metrics:
  calls: {count: "*", goal: increase}
  seconds: {sum: "greatest(duration, 0)", cap: {quantile: 0.999}}
  length: {ratio: [seconds, calls], guardrail: -2%}
segments: [network_type]
analysis: {correction: holm}
gates: {srm: 0.001, conflicted_units: 0.01, pre_period_imbalance: true, no_data: true}
output: {path: "s3a://analytics/dyadspark"}
