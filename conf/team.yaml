# What a team's experiments share. Each file in experiments/ extends it: dyadspark run conf/experiments
dyads: {table: analytics.calls, source: caller, target: callee, time: day, late: 1d}
tables:
  texts: {table: analytics.texts, source: sender, target: recipient, time: day}
  crashes: {table: analytics.crashes, user: user_id, time: day}
assignments:
  table: experiments.buckets
  where: experiment = '${experiment}'
  unit: user_id
  variant: variant
metrics:
  calls: {count: "*"}
  texts: {count: "*", from: texts}
  crashed: {users: "*", from: crashes, guardrail: 5%}
gates: {srm: 0.001, conflicted_units: 0.01, incomplete_data: true}
notify: ["${env:TEAM_CHANNEL}"]
output: {path: "s3a://analytics/dyadspark"}
