version: 2
default_action: deny
include: roles/network-operator.yaml
