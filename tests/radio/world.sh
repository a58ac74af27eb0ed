# A radio, the air around it and a clock, for the scripts in systemd/. Functions stand in for the
# programs that they call. The state is in files, since they call them in subshells.
W=/run/world NET=/sys/class/net

fetch() { . $W/radio; }
store() {
    echo "w_time=$w_time w_mode=$w_mode w_up=$w_up w_mhz=$w_mhz w_bssid=$w_bssid" \
        "w_told=$w_told w_address=$w_address w_link_local=$w_link_local w_frames=$w_frames" >$W/radio
    if [ -n "$w_bssid" ]; then echo 1; else echo 0; fi >$NET/wlan0/carrier
    echo "$w_frames" >$NET/wlan0/statistics/rx_packets
}
# For scenarios: `put w_mode=managed`; `air "2412 BSSID talks" "2437 BSSID silent"`.
put() { fetch && eval "$*" && store; }
air() { printf '%s\n' "$@" >$W/air; }
block() { echo 1 >$NET/wlan0/phy80211/rfkill0/soft && put w_up= w_bssid=; }
did() { fetch && echo "$w_time $*" >>$W/log; }
pi() { [ -L $NET/wlan0/device/driver ]; }

plug() { # NAME MAC PLACE
    mkdir -p "$NET/$1/phy80211/rfkill0" "$NET/$1/statistics" "/run/bus/$3"
    ln -s "/run/bus/$3" "$NET/$1/device"
    echo "$2" >"$NET/$1/phy80211/macaddress"
    echo 0 | tee "$NET/$1/phy80211/index" >"$NET/$1/phy80211/rfkill0/soft"
}

sleep() {
    fetch
    w_time=$((w_time + ${1%.*}))
    while read -r w_there w_cell w_kind _; do
        [ "$w_there $w_cell $w_kind" != "$w_mhz $w_bssid talks" ] || w_frames=$((w_frames + 1))
    done <$W/air
    store
    for w_event in $W/at/*; do
        if [ -e "$w_event" ] && [ "${w_event##*/}" -le "$w_time" ]; then
            mv "$w_event" $W/event && . $W/event
        fi
    done
}

print_cells() { # On that frequency, or on all.
    while read -r w_there w_cell w_kind w_name; do
        [ -n "$w_there" ] && [ "${1:-$w_there}" = "$w_there" ] || continue
        if [ "$w_kind" = stale ]; then w_age=25000; else w_age=80; fi
        if [ "$w_kind" = ap ]; then w_kind=ESS; else w_kind=IBSS; fi
        printf 'BSS %s(on wlan0)\n\tlast seen: 9.1s [boottime]\n\tfreq: %s.0\n' "$w_cell" "$w_there"
        printf '\tcapability: %s (0x0002)\n\tlast seen: %s ms ago\n' $w_kind $w_age
        printf '\tSSID: %s\n' "${w_name:-$SHOWN}"
    done <$W/air
}

join_cell() { # SSID MHZ [HT20] fixed-freq [BSSID]
    [ "$w_mode $w_up ${w_bssid:-out}" = "IBSS 1 out" ] && [ "$2" != 2467 ] || return 1
    [ "$1" = "$SSID_WANTED" ] && ! { pi && [ "$3" = HT20 ]; } || return 1
    did join "$2" "$3" "${4:-}" "${5:-}"
    [ ! -e $W/joins-fail ] || return 0 # As the Pi's do, later and silently.
    w_mhz=$2 w_bssid=${5:-}
    [ -n "$w_bssid" ] || w_bssid=$(awk -v f="$2" '$1 == f { print $2; exit }' $W/air)
    w_bssid=${w_bssid:-02:99:00:00:00:99}
    w_told=$w_bssid
    store
}

iw() {
    fetch
    case $* in
    "dev wlan0 info")
        printf 'Interface wlan0\n'
        [ -z "$w_bssid" ] || printf '\tssid %s\n' "${w_other_name:-$SHOWN}"
        printf '\ttype %s\n\tchannel 1 (%s MHz), width: 20 MHz\n' "$w_mode" "$w_mhz"
        ;;
    "dev wlan0 link") [ -z "$w_bssid" ] || echo "Joined IBSS $w_told (on wlan0)" ;;
    "dev wlan0 scan dump") pi || print_cells "$w_mhz" ;;
    "dev wlan0 scan"*) did scan "${5:-all}" && [ ! -e $W/scans-fail ] && print_cells "${5:-}" ;;
    "dev wlan0 ibss leave") did leave && put w_bssid= w_other_name= ;;
    "dev wlan0 ibss join"*) shift 4 && join_cell "$@" ;;
    "dev wlan0 set type ibss") put w_mode=IBSS ;;
    esac
}

ip() {
    fetch
    case $* in
    "-o address show dev wlan0")
        [ -z "$w_address" ] || echo "3: wlan0    inet $w_address brd 10.77.255.255 scope global"
        [ -z "$w_link_local" ] || echo "3: wlan0    inet6 fe80::1/64 scope link"
        ;;
    "address add"* | "address replace"*) did address && put "w_address=$3" ;;
    "address flush"*) did flush && put w_address= w_link_local= ;;
    "link set dev wlan0 down"*) did down && put w_up= w_bssid= ;;
    "link set dev wlan0 up")
        grep -q 0 $NET/wlan0/phy80211/rfkill0/soft && put w_up=1 w_link_local=1
        ;;
    "link set dev wlan0 promisc on") did promiscuous ;;
    *" name "*) [ ! -e "$NET/$6" ] && command mv "$NET/$4" "$NET/$6" ;;
    esac
}

timeout() { shift && "$@"; }
shuf() { if [ "${3:-}" = -e ]; then echo 5; else head -n "$2"; fi; }
systemctl() { did systemctl "$@"; }
udevadm() { :; }
alias systemd-run=:

# run SCRIPT ARGUMENTS...
run() {
    w_script=$SCRIPTS/dsdvd-$1
    shift
    sh -c '. "$WORLD"; . "$0"' "$w_script" "$@"
}

create() {
    mkdir -p $W/at
    touch $W/air $W/log
    plug wlan0 b8:00:00:00:00:01 mmc
    w_time=0 w_mode=managed w_up='' w_mhz=2412 w_bssid='' w_told='' w_address='' w_link_local=''
    w_frames=0
    store
}
