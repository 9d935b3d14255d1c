# Sourced by the scripts here. Nothing is installed: this machine's packages stay as they are.

# unpack FOLDER SUITE ARCHITECTURE PACKAGE...
# Unpacks Debian packages, and all that they need, from the mirror that this machine uses.
unpack() {
    local root=$1 suite=$2 architecture=$3 apt=$1/apt mirror package
    shift 3
    [ "$(cat "$root/unpacked" 2>/dev/null)" = "$suite $architecture $*" ] && return
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 '/debian/$') ||
        { echo "apt has no Debian mirror among its sources" >&2; return 1; }
    rm -rf "$root"
    mkdir -p "$apt"/{lists/partial,archives/partial,none}
    touch "$apt/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" \
        >"$apt/sources.list"
    local options=(
        -qq -o "Dir::State::Lists=$apt/lists" -o "Dir::State::status=$apt/status"
        -o "Dir::Cache=$apt" -o "Dir::Etc::SourceList=$apt/sources.list"
        -o "Dir::Etc::SourceParts=$apt/none" -o "APT::Architecture=$architecture"
        -o "APT::Architectures=$architecture" -o Acquire::Languages=none -o Acquire::Retries=3
        -o Debug::NoLocking=true -o "APT::Sandbox::User=$(id -un)"
    )
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install -y --download-only --no-install-recommends "$@"
    for package in "$apt"/archives/*.deb; do
        dpkg-deb --extract "$package" "$root"
    done
    rm -r "$apt"
    echo "$suite $architecture $*" >"$root/unpacked"
}

# copy_checkout FOLDER
# A build for another machine goes in a copy, so that it does not replace this checkout's.
copy_checkout() {
    rm -rf "$1"
    mkdir "$1"
    git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$1"
}
