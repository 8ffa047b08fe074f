# Installs session-wrapper on Debian hosts, configures it, and supervises some users:
#
#   ansible-playbook -i INVENTORY site.yaml \
#       -e '{"package": "/path/to/session-wrapper.deb", "supervised_users": ["ann"]}'
#
# Edit the two files in files/ first. A second run changes nothing.
- name: Supervise logins with session-wrapper
  hosts: all
  become: true
  vars:
    supervised_users: []
    unsupervised_users: []
  tasks:
    - name: Copy the package
      ansible.builtin.copy:
        src: "{{ package }}"
        dest: /var/cache/session-wrapper.deb
        mode: "0644"

    - name: Install the package
      ansible.builtin.apt:
        deb: /var/cache/session-wrapper.deb

    - name: Install the wrapper's configuration
      ansible.builtin.copy:
        src: config.toml
        dest: /etc/session-wrapper/config.toml
        owner: root
        group: root
        mode: "0644"
        validate: sessionctl check --config %s

    # The daemon reloads the rules by itself.
    - name: Install the rules, if their tests pass
      ansible.builtin.copy:
        src: commands.yaml
        dest: /etc/session-wrapper/commands.yaml
        owner: root
        group: root
        mode: "0644"
        validate: sessionctl check --policy %s --installed-as /etc/session-wrapper/commands.yaml

    - name: Start the daemon
      ansible.builtin.service:
        name: session-authd
        state: started

    - name: Supervise users
      ansible.builtin.command:
        argv: [sessionctl, enable, --json, --, "{{ item }}"]
      loop: "{{ supervised_users }}"
      register: enabled
      changed_when: (enabled.stdout | from_json).changed

    - name: Stop supervising users
      ansible.builtin.command:
        argv: [sessionctl, disable, --json, --, "{{ item }}"]
      loop: "{{ unsupervised_users }}"
      register: disabled
      changed_when: (disabled.stdout | from_json).changed
