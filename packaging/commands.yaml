# Rules for commands. The first matching rule decides. The daemon reloads this file when it changes.
# To see the verdict for a command, run `sessionctl explain --user NAME -- COMMAND`.
version: 2

# `allow` lets you start without locking anyone out, but a user can then run a copy of a denied program.
# Before you change it to `deny`, include roles, or draft rules with the audit profile and `sessionctl suggest`.
default_action: allow

rules:
  - name: keep-the-login-shell
    match: { command: chsh }
    action: deny
    message: Changing your shell would end supervision.

#include:
#  - roles/base.yaml
#  - roles/own-files.yaml
#  - roles/developer.yaml
#  - roles/helpdesk.yaml
#  - roles/network-operator.yaml
#  - roles/web-operator.yaml
#  - roles/postgresql-administrator.yaml
#  - roles/investigator.yaml
