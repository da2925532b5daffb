#!/bin/sh
# Installs java, chromium or venv with the system's package manager, unless it is there already.
set -u

has_java() {
    java="${JAVA_HOME:+$JAVA_HOME/bin/}java"
    major=$("$java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
    # Spark 4 needs this module, which cut-down runtimes leave out.
    [ "${major:-0}" -ge 17 ] && "$java" --list-modules | grep -q jdk.incubator.vector
}
has_chromium() { command -v chromium >/dev/null || command -v google-chrome >/dev/null; }
has_venv() { python3 -c 'import ensurepip' 2>/dev/null; }

case "$1" in
java) what="Java 17 or 21" apt="openjdk-17-jre-headless openjdk-21-jre-headless"
    dnf="java-17-openjdk-headless java-21-openjdk-headless" brew="temurin@17" ;;
chromium) what="Chromium" apt="chromium" dnf="chromium" brew="" ;;
venv) what="Python's venv module" apt="python3-venv" dnf="python3-pip" brew="" ;;
*) echo "usage: $0 java|chromium|venv" >&2 && exit 2 ;;
esac

"has_$1" && exit 0

as_root() { if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi; }

echo "Installing $what" >&2
if command -v apt-get >/dev/null; then
    as_root apt-get update -qq
    for package in $apt; do
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$package" && break
    done
elif command -v dnf >/dev/null; then
    for package in $dnf; do as_root dnf install -y "$package" && break; done
elif command -v brew >/dev/null && [ -n "$brew" ]; then
    brew install --cask "$brew"
fi

"has_$1" && exit 0
echo "Please install $what (on Debian or Ubuntu: apt-get install ${apt%% *}), then run this again." >&2
[ "$1" = java ] && [ -n "${JAVA_HOME:-}" ] && echo "JAVA_HOME is $JAVA_HOME; it must point to that Java." >&2
exit 1
