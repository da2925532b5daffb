# yaml-language-server: $schema=../docs/job.schema.json
# A scheduled job: dyadspark run conf/daily.yaml --date 2026-03-08
experiment: noise-cancellation
dyads:
  table: analytics.calls
  source: caller
  target: callee
  time: day
assignments:
  table: experiments.exposures
  where: experiment = 'noise-cancellation' AND day < '${date}'
  unit: user_id
  variant: variant
design:
  control: old
  split: {old: 2, new: 1}
  traffic: 0.1
window:
  start: 2026-03-01
  end: ${date}
pre_window: {start: 2026-02-15, end: 2026-03-01}
metrics:
  calls: {count: "*"}
  seconds: {sum: "greatest(duration, 0)", cap: {quantile: 0.999}}
  length: {ratio: [seconds, calls]}
segments: [network_type]
analysis: {correction: holm}
gates: {srm: 0.001, conflicted_units: 0.01, no_data: true}
output: {path: "s3a://analytics/dyadspark"}
