extends: ../team.yaml
design: {control: old, split: {old: 1, new: 1}, traffic: 0.1}
window: {start: 2026-03-01}
monitor: {until: 2026-03-15}
metrics: {texts: {goal: increase}}
