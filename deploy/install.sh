#!/bin/sh
# Each install makes a new environment under /opt/steadyloop/releases, and only a whole, checked one becomes `current`.
# A running controller keeps to the release that it started from, also when it starts its service process again.
set -eu
umask 022

usage() {
    cat <<'END'
Install, upgrade or remove steadyloop on Raspberry Pi OS or Debian. Configuration, state and history are kept.

  sudo sh install.sh [--wheels DIR] [--python PATH] [--restart] [--skip-check]
  sudo sh install.sh --uninstall [--purge]

  --wheels DIR    install without a network, from a folder that wheels.py filled
                  (default: this script's folder if it is one, or else this clone)
  --python PATH   the Python to use, 3.11 or newer (default: /usr/bin/python3)
  --restart       afterwards restart the running controllers, with their outputs held
  --skip-check    upgrade even if the new version refuses an instance's file
  --uninstall     remove the program and the unit. The account stays, so that its number never passes to another
  --purge         with --uninstall: also delete all configuration, state and history
  --root DIR      work under DIR instead of /, to try this script out
END
}

fail() {
    printf 'install.sh: %s\n' "$1" >&2
    exit "${2:-1}"
}

parse() {
    root='' wheels='' python=/usr/bin/python3 restart='' skip_check='' uninstall='' purge=''
    while [ $# -gt 0 ]; do
        case $1 in
            --root | --wheels | --python) [ -n "${2:-}" ] || fail "$1 needs a value" 2 ;;
        esac
        case $1 in
            --root) root=$(realpath -m -- "$2"); shift ;;
            --wheels) wheels=$(realpath -m -- "$2"); shift ;;
            --python) python=$2; shift ;;
            --restart) restart=yes ;;
            --skip-check) skip_check=yes ;;
            --uninstall) uninstall=yes ;;
            --purge) purge=yes ;;
            -h | --help) usage; exit ;;
            *) fail "unknown option $1; see --help" 2 ;;
        esac
        shift
    done
    root=${root%/}
    [ -z "$purge" ] || [ -n "$uninstall" ] || fail "--purge goes with --uninstall" 2
    [ -n "$root" ] || is_root || fail "run this with sudo" 2
    here=$(dirname -- "$(realpath -- "$0")")
    opt=$root/opt/steadyloop etc=$root/etc/steadyloop var=$root/var/lib/steadyloop
    units=$root/etc/systemd/system command=$root/usr/local/bin/steadyloop
}

is_root() { [ "$(id -u)" = 0 ]; }

systemd_runs() { [ -d "$root/run/systemd/system" ]; }

# Whether a process was started from under this folder.
in_use() { grep -qsaF -- "$1/" /proc/[0-9]*/cmdline; }

lock() {
    mkdir -p "$opt/releases"
    exec 9<"$opt"
    flock -n 9 || fail "another install.sh is at work"
}

# Sets `package`, `constraints` and `pip_wheel`.
find_source() {
    set -- "${wheels:-$here}"/steadyloop-*.whl
    pip_wheel=''
    if [ -f "$1" ]; then
        wheels=${wheels:-$here}
        [ $# = 1 ] || fail "$wheels holds $# wheels of steadyloop; keep the one to install" 2
        package=$1 constraints=$wheels/constraints.txt
        for wheel in "$wheels"/pip-*.whl; do
            [ ! -f "$wheel" ] || pip_wheel=$wheel
        done
    else
        package=$(dirname -- "$here") constraints=$(dirname -- "$here")/constraints.txt
        if [ -n "$wheels" ] || [ ! -f "$package/pyproject.toml" ]; then
            fail "${wheels:-$here} holds no wheel of steadyloop; fill it with deploy/wheels.py" 2
        fi
    fi
    [ -f "$here/steadyloop@.service" ] || fail "steadyloop@.service must be beside this script" 2
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "$python is not Python 3.11 or newer; name one with --python" 2
}

make_user_and_folders() {
    mkdir -p "$etc" "$var" "$units" "$(dirname -- "$command")"
    systemd-sysusers ${root:+"--root=$root"} --inline \
        'u steadyloop - "steadyloop process controller" /var/lib/steadyloop' 'm steadyloop dialout'
    # The controller may read its files but not change them. Other accounts may do neither, as they hold passwords.
    if is_root; then
        chown "0:$(sed -n 's/^steadyloop:[^:]*:\([0-9]*\):.*/\1/p' "$root/etc/group")" "$etc"
    fi
    chmod 2750 "$etc"
}

build_release() {
    "$python" -m venv ${pip_wheel:+--without-pip} "$release" ||
        fail "could not make an environment; on Debian: apt install python3-venv"
    set -- --quiet --disable-pip-version-check --no-cache-dir --only-binary=:all: "$package"
    [ -z "$wheels" ] || set -- "$@" --no-index --find-links "$wheels"
    [ ! -f "$constraints" ] || set -- "$@" --constraint "$constraints"
    [ ! -f "$etc/requirements.txt" ] || set -- "$@" --requirement "$etc/requirements.txt"
    PYTHONPATH=$pip_wheel "$release/bin/python" -P -m pip install "$@" ||
        fail "pip failed, with $("$python" -V) on $(uname -m). It needs a 64-bit system, and a network or wheels for it"
}

as_controller() {
    if [ -n "$root" ]; then "$@"; else setpriv --reuid=steadyloop --regid=steadyloop --init-groups -- "$@"; fi
}

# With status 1, only the gains are refused. If the installed version accepts them, they go on and raise an alarm.
can_run() {
    status=0
    as_controller "$release/bin/steadyloop" check "$1" || status=$?
    [ "$status" -eq 1 ] || return "$status"
    as_controller "$opt/current/bin/steadyloop" check "$1" >/dev/null 2>&1 || return 1
    echo "warning: $1 keeps its stored gains, and raises the alarm unsound_gains until it is retuned" >&2
}

check_release() {
    as_controller "$release/bin/python" -P -c 'import steadyloop.interfaces.opcua, steadyloop.interfaces.web' ||
        fail "the new version does not load. The account steadyloop must be able to run $python"
    [ -z "$skip_check" ] || return 0
    refused=''
    for file in "$etc"/*/config.yaml; do
        [ ! -e "$file" ] || can_run "$file" || refused="$refused $file"
    done
    [ -z "$refused" ] || fail "the new version refuses$refused. Mend that, or pass --skip-check"
}

switch_release() {
    cp "$here/steadyloop@.service" "$units/.steadyloop.new"
    ln -sfT "releases/${release##*/}" "$opt/.current.new"
    # A power cut must leave the old release or the new one, never a name for files that are not on the disk yet.
    sync -f "$release" "$units"
    mv -T "$opt/.current.new" "$opt/current"
    mv -T "$units/.steadyloop.new" "$units/steadyloop@.service"
    ln -sfT "$opt/current/bin/steadyloop" "$command"
    sync -f "$opt" "$units"
}

discard_unfinished() {
    if [ "$(readlink "$opt/current")" != "releases/${release##*/}" ]; then
        rm -rf "$release"
        echo "install.sh: the installed version, if any, is unchanged" >&2
    fi
}

remove_older_releases() {
    for older in "$opt"/releases/*; do
        if [ "$older" = "$release" ]; then
            continue
        elif in_use "$older"; then
            echo "Controllers run on $older until they restart."
            echo "To restart them with no valve moved, install again with --restart."
        else
            rm -rf "$older"
        fi
    done
}

# One at a time, so that each valve is left alone for as short a time as can be.
restart_controllers() {
    failed=''
    for file in "$etc"/*/config.yaml; do
        [ -e "$file" ] || continue
        unit=steadyloop@$(basename -- "$(dirname -- "$file")").service
        if ! systemctl -q is-active "$unit"; then
            systemctl try-restart "$unit" || failed=yes # it may be starting, on the old release
            continue
        fi
        if as_controller "$release/bin/steadyloop" stop --hold "$file" >/dev/null; then
            systemctl restart "$unit" || failed=yes
        else
            echo "$unit does not answer 'stop --hold'. It is left running, since a restart would write safe."
            failed=yes
        fi
    done
    [ -z "$failed" ]
}

install_or_upgrade() {
    find_source
    lock
    make_user_and_folders
    release=$(mktemp -d "$opt/releases/$(date -u +%Y%m%d-%H%M%S)-XXXX")
    trap discard_unfinished EXIT
    trap 'exit 1' HUP INT TERM
    chmod 755 "$release"
    echo "Installing $package into $release"
    build_release
    check_release
    switch_release
    if systemd_runs; then
        systemctl daemon-reload
        [ -z "$restart" ] || restart_controllers ||
            fail "installed, but a controller was not restarted; see journalctl -u 'steadyloop@*'"
    fi
    remove_older_releases
    echo "Installed. For a new controller, write $etc/NAME/config.yaml and run: systemctl enable --now steadyloop@NAME"
}

remove() {
    lock
    if in_use "$opt/releases"; then
        fail "steadyloop is running. Make the plant safe, and stop it first: systemctl stop 'steadyloop@*'"
    fi
    rm -rf "$opt"
    rm -f "$command" "$units/steadyloop@.service" "$units"/*.wants/steadyloop@*.service
    if [ -n "$purge" ]; then
        rm -rf "$etc" "$var" "$units"/steadyloop@*.service.d
        echo "Removed, with all configuration, state and history."
    else
        echo "Removed. $etc and $var are kept."
    fi
    if systemd_runs; then systemctl daemon-reload; fi
}

parse "$@"
unset PYTHONPATH PYTHONHOME
if [ -n "$uninstall" ]; then remove; else install_or_upgrade; fi
