# Command rules: the first that matches decides. A change takes effect by itself.
# Try one with `sessionctl explain --user NAME -- COMMAND`.
version: 2

# This lets you start without locking anyone out. Only `deny` holds against a user who copies a
# program. To go with it, include roles, or draft rules with the audit profile and `sessionctl suggest`.
default_action: allow

rules:
  - name: keep-the-login-shell
    match: { command: chsh }
    action: deny
    message: Changing your shell would end supervision.

#include: [roles/base.yaml, roles/helpdesk.yaml, roles/network-operator.yaml]
