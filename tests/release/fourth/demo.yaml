# A badge shows that a user is free to chat. People write more to those who show it, and more again if both do.
experiment: free-to-chat
dyads:
  path: messages.csv
  source: sender
  target: recipient
  time: sent_at
assignments:
  path: assignments.csv
  unit: user_id
  variant: variant
  since: enrolled_at  # a ramp: half of the users from the start, and the rest two days later
  time: first_seen  # users enter over the next hours
  unexposed: keep  # and those who never do are listed too
design:
  control: old
  split: {old: 2, new: 1}
window: {start: 2026-03-08, end: 2026-03-15}
pre_window: {start: 2026-03-01, end: 2026-03-08}  # turns CUPED on
metrics:
  messages: {count: "*", goal: increase}
  words: {sum: words}
  words_per_message: {ratio: [words, messages], guardrail: -0.05}
analysis:
  readouts: [conditional/guarded, hajek/plugin, hajek/degree_mean, hajek/degree_max, ordinary/welch]
  explain: [roles]
  timeline: 1d
output: {path: out}
