// Written by `sessionctl gate on`, and removed by `sessionctl gate off`.
//
// A service that polkit authorizes acts outside the login, where no rule of session-wrapper applies.
// So a supervised user is refused every action that is not open to all users. pkexec is left to the
// later rules, since it starts its command inside the login.
polkit.addRule(function (action, subject) {
    var supervisedGroups = SUPERVISED_GROUPS;

    /** @param {string[]} argv @returns {string} */
    function output(argv) {
        return polkit.spawn(["/usr/bin/env", "PATH=/usr/bin:/bin"].concat(argv)).trim();
    }

    /** @param {string} user @param {function(string): boolean} isInGroup @returns {boolean} */
    function isSupervised(user, isInGroup) {
        return supervisedGroups.some(isInGroup) || /\/session-wrapper$/.test(output(["getent", "passwd", "--", user]));
    }

    /** After `sudo -u`, the session is still that of the user who logged in. @returns {boolean} */
    function isInSupervisedSession() {
        if (!subject.session) {
            return false;
        }
        var owner = output(["loginctl", "show-session", "--value", "--property=Name", "--", subject.session]);
        return owner != subject.user && isSupervised(owner, function (group) {
            return (" " + output(["id", "-Gn", "--", owner]) + " ").indexOf(" " + group + " ") >= 0;
        });
    }

    /** Whether the action's own file lets any user perform it from here. @returns {boolean} */
    function isOpenToAll() {
        var tags = output(["grep", "-rhE", "--include=*.policy", "<action |<allow_", "/usr/share/polkit-1/actions"]);
        var own = (tags.split('<action id="' + action.id + '"')[1] || "").split("<action ")[0];
        var place = !subject.local ? "any" : subject.active ? "active" : "inactive";
        return new RegExp("<allow_" + place + ">(yes|auth_self|auth_self_keep)<").test(own);
    }

    // Only root can attach these details, and pkexec does so for a program with an action of its own.
    if (action.id == "org.freedesktop.policykit.exec" || (action.lookup("program") && action.lookup("command_line"))) {
        return polkit.Result.NOT_HANDLED;
    }
    // polkit refuses the action if a command fails.
    var isOurs = isSupervised(subject.user, subject.isInGroup.bind(subject)) || isInSupervisedSession();
    if (!isOurs || isOpenToAll()) {
        return polkit.Result.NOT_HANDLED;
    }
    // polkit's own log drops a rule's messages by default.
    output(["logger", "-t", "session-wrapper", "-p", "authpriv.notice", "--", action.id + " of " + subject.user + " was refused by the gate"]);
    return polkit.Result.NO;
});
