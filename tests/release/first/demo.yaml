# Quick replies work only when both users have them, and then lift the pair's messages by about 10%.
experiment: quick-replies
dyads:
  path: messages.csv
  source: sender
  target: recipient
  time: sent_at
assignments: {path: assignments.csv, unit: user_id, variant: variant}
design:
  control: old
  split: {old: 2, new: 1}
window: {start: 2026-03-08, end: 2026-03-15}
pre_window: {start: 2026-03-01, end: 2026-03-08}  # turns CUPED on
metrics:
  messages: {count: "*"}
  words: {sum: words}
  words_per_message: {ratio: [words, messages]}
analysis:
  readouts: [conditional/guarded, hajek/plugin, hajek/degree_mean, hajek/degree_max, unit_total/welch]
output: {path: out}
