# Rules for the forwarded SSH agent. The first matching rule decides.
version: 1
default_action: allow
rules:
#  - name: coding-agents-ask-first
#    match: { is_coding_agent: true }
#    action: confirm
