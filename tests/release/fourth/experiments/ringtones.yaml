extends: ../team.yaml
design: {control: old, split: {old: 2, soft: 1, loud: 1}, traffic: 0.2}
window: {start: 2026-02-26}
monitor: {until: 2026-03-19}
metrics: {calls: {goal: increase}}
