-- Wireshark dissectors for dsdvd's native format and for ns-3's DSDV. See docs/wire-format.md.
-- Wireshark ships with Lua 5.2 to 5.4, which share no bit operators, so this uses arithmetic.

local NATIVE_PORT, SURVEY_PORT, NS3_PORT = 26269, 26270, 269
local HEADER_SIZE, NS3_RECORD_SIZE, MAC_SIZE = 4, 12, 12
local HOP_COST, COLUMNS, MAX_DEPTH = 16, 5, 16
local TYPES = {
  [0] = "Hello", "Update", "Probe", "Answer", "Catch-up", "Request", "Goodbye", "Nack",
}

local native = Proto("dsdvd", "dsdvd mesh routing")
local survey = Proto("dsdvd_survey", "dsdvd questions and answers")
local ns3 = Proto("dsdv_ns3", "DSDV, ns-3 format")

local function declare(proto, prefix, list)
  local fields = {}
  for _, row in ipairs(list) do
    local name, kind, label, names = row[1], row[2], row[3], row[4]
    if names then
      fields[name] = ProtoField[kind](prefix .. name, label, base.DEC, names)
    else
      fields[name] = ProtoField[kind](prefix .. name, label)
    end
  end
  proto.fields = fields
  local malformed = ProtoExpert.new(
    prefix .. "malformed", "Malformed datagram", expert.group.MALFORMED, expert.severity.ERROR)
  proto.experts = { malformed }
  return fields, malformed
end

local f, malformed = declare(native, "dsdvd.", {
  { "version", "uint8", "Version" },
  { "instance", "uint32", "Instance" },
  { "counter", "uint32", "Broadcast counter" },
  { "counted", "bool", "Raised the counter" },
  { "type", "uint32", "Message", TYPES },
  { "interval", "double", "Next broadcast within (s)" },
  { "uptime", "double", "Uptime (s)" },
  { "adopting", "bool", "Forwarding by adopted routes" },
  { "takes_nacks", "bool", "Repairs by broadcast" },
  { "loaded", "bool", "Sending much data" },
  { "mtu", "uint32", "MTU" },
  { "lag", "uint64", "Changes since the last urgent one" },
  { "identity", "ipv4", "Known as" },
  { "identity6", "ipv6", "Known as" },
  { "asked", "ipv4", "Neighbour asked" },
  { "asked6", "ipv6", "Neighbour asked" },
  { "heard", "ipv4", "Neighbour" },
  { "heard6", "ipv6", "Neighbour" },
  { "few_samples", "bool", "From few samples" },
  { "quality", "uint32", "Broadcasts heard (%)" },
  { "head", "uint64", "Newest serial" },
  { "after", "uint64", "After serial" },
  { "upto", "uint64", "Up to serial" },
  { "synced", "uint64", "Synchronised to serial" },
  { "token", "uint32", "Token" },
  { "ttl", "uint32", "Hops left" },
  { "patient", "bool", "The answer may ride hellos" },
  { "destination", "ipv4", "Destination" },
  { "destination6", "ipv6", "Destination" },
  { "length", "uint32", "Prefix length" },
  { "origin", "ipv4", "Offered by" },
  { "origin6", "ipv6", "Offered by" },
  { "sequence", "uint32", "Sequence number" },
  { "unreachable", "bool", "Unreachable" },
  { "hops", "uint32", "Hops from the sender" },
  { "cost", "double", "Cost (hops)" },
  { "age", "double", "Age of the number (s)" },
  { "auth", "none", "Authentication" },
  { "auth.index", "bytes", "Index" },
  { "auth.counter", "uint64", "Counter" },
  { "auth.challenge", "bytes", "Challenge" },
  { "auth.response", "bytes", "Response" },
  { "auth.echo", "bytes", "Echo" },
  { "auth.mac", "bytes", "MAC (not verified)" },
})

local q, survey_malformed = declare(survey, "dsdvd_survey.", {
  { "type", "uint32", "Message", { [0] = "Question", "Cookie", "Report" } },
  { "nonce", "bytes", "Nonce" },
  { "cookie", "bytes", "Cookie" },
  { "name", "string", "Sender's name" },
  { "release", "string", "Release" },
  { "links", "uint32", "Links" },
  { "devices_digest", "uint32", "Digest of the sender's devices" },
  { "devices_from", "uint32", "Wants devices, after so many" },
  { "device_count", "uint32", "Devices in all" },
  { "device", "string", "Device" },
  { "device_address", "ipv4", "Address" },
  { "token", "uint32", "Beacon's token" },
  { "number", "uint32", "Beacon's number" },
  { "heard", "uint32", "Calls heard" },
  { "mac", "bytes", "MACs (not verified)" },
})
local BEACONS = { ["DA\1"] = "Aim call", ["DB\1"] = "Aim response" }

local g, ns3_malformed = declare(ns3, "dsdv_ns3.", {
  { "destination", "ipv4", "Destination" },
  { "hops", "uint32", "Hops from the receiver" },
  { "sequence", "uint32", "Sequence number" },
  { "unreachable", "bool", "Unreachable" },
})

local function has_bit(number, bit)
  return math.floor(number / bit) % 2 == 1
end

local function check(condition, problem)
  if not condition then error(problem, 0) end
end

-- msgpack ---------------------------------------------------------------------------------------

-- First byte -> kind, bytes that give the size, size to add.
local FORMS = {
  [0xc0] = { "other", 0, 0 }, [0xc2] = { "other", 0, 0 }, [0xc3] = { "other", 0, 0 },
  [0xc4] = { "bin", 1, 0 }, [0xc5] = { "bin", 2, 0 }, [0xc6] = { "bin", 4, 0 },
  [0xc7] = { "other", 1, 1 }, [0xc8] = { "other", 2, 1 }, [0xc9] = { "other", 4, 1 },
  [0xca] = { "other", 0, 4 }, [0xcb] = { "other", 0, 8 }, [0xd8] = { "other", 0, 17 },
  [0xd9] = { "other", 1, 0 }, [0xda] = { "other", 2, 0 }, [0xdb] = { "other", 4, 0 },
  [0xdc] = { "array", 2, 0 }, [0xdd] = { "array", 4, 0 },
  [0xde] = { "map", 2, 0 }, [0xdf] = { "map", 4, 0 },
}
for step, size in ipairs({ 1, 2, 4, 8 }) do
  FORMS[0xcb + step] = { "uint", 0, size }
  FORMS[0xcf + step] = { "other", 0, size }
  FORMS[0xd3 + step] = { "other", 0, size + 1 }
end
for size = 0, 31 do
  if size < 16 then
    FORMS[0x80 + size], FORMS[0x90 + size] = { "map", 0, size }, { "array", 0, size }
  end
  FORMS[0xa0 + size], FORMS[0xe0 + size] = { "other", 0, size }, { "other", 0, 0 }
end

-- A value has a kind and a range; an array has items, and anything else a payload.
local function unpack_value(body, start, depth)
  local at = start
  local function take(size)
    check(at + size <= body:len(), "the body is cut short")
    at = at + size
    return size > 0 and body:range(at - size, size) or nil
  end
  local first = take(1)
  if first:uint() < 0x80 then return { kind = "uint", range = first, payload = first } end
  local form = FORMS[first:uint()]
  check(form and depth < MAX_DEPTH, "the body is not msgpack")
  local value = { kind = form[1] }
  local size = form[3] + (form[2] > 0 and take(form[2]):uint() or 0)
  if value.kind == "array" or value.kind == "map" then
    for index = 1, value.kind == "map" and 2 * size or size do
      value[index] = unpack_value(body, at, depth + 1)
      at = at + value[index].range:len()
    end
  else
    value.payload = take(size)
  end
  value.range = body:range(start, at - start)
  return value
end

local function array(value)
  check(value and value.kind == "array", "expected an array")
  return value
end

local function serial(value)
  check(value and value.kind == "uint", "expected a number")
  return value.payload:uint64()
end

local function number(value)
  check(serial(value):higher() == 0, "a number is too large")
  return serial(value):lower()
end

-- Addresses -------------------------------------------------------------------------------------

-- Adds a delta to an address. Both are big-endian bytes, as Lua has no 128-bit numbers.
local function advance(address, delta)
  check(delta and (delta.kind == "uint" or delta.kind == "bin"), "expected an address")
  local bytes = delta.payload and delta.payload:bytes() or ByteArray.new()
  local sum, carry = {}, 0
  for place = 0, math.max(#address, bytes:len()) - 1 do
    if place < bytes:len() then carry = carry + bytes:get_index(bytes:len() - 1 - place) end
    if place < #address then
      carry = carry + address[#address - place]
      sum[#address - place], carry = carry % 256, math.floor(carry / 256)
    end
  end
  check(carry == 0, "an address is too large")
  return sum
end

local function zero_address(family)
  check(family == 4 or family == 6, "unknown address family")
  local address = {}
  for index = 1, family == 6 and 16 or 4 do address[index] = 0 end
  return address
end

local function is_zero(address)
  return math.max(table.unpack(address)) == 0
end

local function add_address(tree, name, range, address)
  if #address == 4 then
    return tree:add(f[name], range, Address.ip(("%d.%d.%d.%d"):format(table.unpack(address))))
  end
  local text = (":%02x%02x"):rep(8):format(table.unpack(address)):sub(2)
  return tree:add(f[name .. "6"], range, Address.ipv6(text))
end

-- Messages --------------------------------------------------------------------------------------

local function add_number(tree, name, value)
  local result = number(value)
  return tree:add(f[name], value.range, result)
end

local function add_serial(tree, name, value)
  local result = serial(value)
  tree:add(f[name], value.range, result)
end

local function add_age(tree, name, value)
  if number(value) > 0 then tree:add(f[name], value.range, (number(value) - 1) / 100) end
end

-- `at` is the row's address column.
local function add_route(item, rows, at)
  local sequence = number(rows[at + 1])
  add_number(item, "sequence", rows[at + 1])
  item:add(f.unreachable, rows[at + 1].range, sequence % 2 == 1):set_generated()
  if sequence % 2 == 1 then return item:append_text((", unreachable, number %u"):format(sequence)) end
  local hops, extra = number(rows[at + 2]), number(rows[at + 3])
  add_number(item, "hops", rows[at + 2])
  item:add(f.cost, rows[at + 3].range, hops + extra / HOP_COST)
  add_age(item, "age", rows[at + 4])
  item:append_text((", hops %u, number %u"):format(hops, sequence))
end

local function add_network(item, length, origin_value, origin)
  add_number(item, "length", length)
  item:append_text("/" .. number(length))
  add_address(item, "origin", origin_value.range, origin)
end

-- Each takes the message's fields, type first, and may return a note for the Info column.
local messages = {}

messages["Hello"] = function(tree, fields, family)
  local heard, address = array(fields[6]), zero_address(family)
  tree:add(f.interval, fields[2].range, number(fields[2]) / 100)
  add_serial(tree, "head", fields[3])
  local flags = serial(fields[4]):lower()
  for place, name in ipairs({ "adopting", "takes_nacks", "loaded" }) do
    tree:add(f[name], fields[4].range, has_bit(flags, 2 ^ (place - 1)))
  end
  add_age(tree, "uptime", fields[5])
  local marks = has_bit(flags, 2) and fields[10]
  for at = 1, #heard, 2 do
    address = advance(address, heard[at])
    local item = add_address(tree, "heard", heard[at].range, address)
    add_number(item, "quality", heard[at + 1])
    item:append_text((", %u%%"):format(number(heard[at + 1])))
    local byte, place = math.floor((at - 1) / 16), math.floor((at - 1) / 2) % 8
    if marks and marks.kind == "bin" and marks.payload and byte < marks.payload:len() then
      item:add(f.few_samples, marks.range, has_bit(marks.payload:bytes():get_index(byte), 2 ^ place))
    end
  end
  if has_bit(flags, 2) then
    add_serial(tree, "lag", fields[7])
    local identity = advance(zero_address(family), fields[8])
    if not is_zero(identity) then add_address(tree, "identity", fields[8].range, identity) end
    local mtu = fields[9] -- The usual one is there only to make way for the marks.
    if mtu and mtu.kind == "uint" and number(mtu) ~= 1500 then add_number(tree, "mtu", mtu) end
  end
end

messages["Update"] = function(tree, fields)
  local hosts, networks, columns = array(fields[7]), array(fields[8]), number(fields[6])
  check(columns >= COLUMNS and #hosts % columns == 0 and #networks % (columns + 2) == 0,
    "the records are not whole")
  for at, name in ipairs({ "after", "upto", "head" }) do add_serial(tree, name, fields[at + 1]) end
  local zero = zero_address(number(fields[5]))
  local address, origin = zero, zero
  for at = 1, #hosts, columns do
    address = advance(address, hosts[at])
    add_route(add_address(tree, "destination", hosts[at].range, address), hosts, at)
  end
  address = zero
  for at = 1, #networks, columns + 2 do
    local new_origin = advance(zero, networks[at + 1])
    if not is_zero(new_origin) then address, origin = zero, new_origin end
    address = advance(address, networks[at + 2])
    local item = add_address(tree, "destination", networks[at + 2].range, address)
    add_network(item, networks[at], networks[at + 1], origin)
    add_route(item, networks, at + 2)
  end
  return ("%d"):format(#hosts / columns + #networks / (columns + 2))
end

messages["Probe"] = function(tree, fields)
  add_number(tree, "token", fields[2])
end

messages["Answer"] = function(tree, fields)
  add_number(tree, "token", fields[2])
  add_serial(tree, "synced", fields[3])
end

messages["Catch-up"] = function(tree, fields)
  add_serial(tree, "after", fields[2])
  if fields[3] then add_serial(tree, "upto", fields[3]) end
end

messages["Nack"] = function(tree, fields, family)
  local asked = advance(zero_address(family), fields[2])
  add_address(tree, "asked", fields[2].range, asked)
  add_serial(tree, "after", fields[3])
  add_serial(tree, "upto", fields[4])
end

messages["Request"] = function(tree, fields)
  local zero = zero_address(number(fields[2]))
  local address, origin = advance(zero, fields[3]), advance(zero, fields[5])
  local item = add_address(tree, "destination", fields[3].range, address)
  if not is_zero(origin) then add_network(item, fields[4], fields[5], origin) end
  add_number(tree, "sequence", fields[6])
  add_number(tree, "ttl", fields[7])
  add_age(tree, "age", fields[8])
  if fields[9] then tree:add(f.patient, fields[9].range, has_bit(number(fields[9]), 1)) end
end

local function add_body(tree, body, family, summary)
  local packet = array(unpack_value(body, 0, 0))
  check(packet.range:len() == body:len(), "stray bytes follow the body")
  local counter = number(packet[2])
  add_number(tree, "instance", packet[1])
  tree:add(f.counter, packet[2].range, math.floor(counter / 2))
  tree:add(f.counted, packet[2].range, has_bit(counter, 1))
  for at = 3, #packet do
    local fields = array(packet[at])
    local tag = number(fields[1])
    local item = tree:add(f.type, fields.range, tag)
    local name = TYPES[tag] or "Unknown"
    local note = messages[name] and messages[name](item, fields, family)
    summary[#summary + 1] = note and ("%s (%s)"):format(name, note) or name
  end
end

local function add_trailer(tree, trailer, summary)
  local flags, at = trailer:range(0, 1):uint(), 1
  local item = tree:add(f.auth, trailer)
  local function add(name, size)
    check(at + size <= trailer:len(), "the trailer is cut short")
    item:add(f["auth." .. name], trailer:range(at, size))
    at = at + size
  end
  add("index", 6)
  add("counter", 6)
  for step, name in ipairs({ "Challenge", "Response" }) do
    if has_bit(flags, 8 * step) then
      add(name:lower(), 8)
      summary[#summary + 1] = name
    end
  end
  if has_bit(flags, 0x20) then
    check(at < trailer:len(), "the trailer is cut short")
    local count = trailer:range(at, 1):uint()
    at = at + 1
    for _ = 1, count do add("echo", 12) end
  end
  at = math.max(at, trailer:len() - flags % 8 * MAC_SIZE)
  for _ = 1, flags % 8 do add("mac", MAC_SIZE) end
end

local function add_datagram(tree, tvb, family, summary)
  check(tvb:len() == tvb:reported_len(), "the capture holds only part of the datagram")
  check(tvb:len() >= HEADER_SIZE and tvb:raw(0, 2) == "DV", "not a dsdvd datagram")
  tree:add(f.version, tvb(2, 1))
  check(tvb(2, 1):uint() == 1, "unknown version")
  local trailer_size = tvb(3, 1):uint()
  local body_size = tvb:len() - HEADER_SIZE - trailer_size
  check(body_size >= 0, "the trailer is longer than the datagram")
  if body_size > 0 then add_body(tree, tvb(HEADER_SIZE, body_size), family, summary) end
  if trailer_size > 0 then add_trailer(tree, tvb(HEADER_SIZE + body_size), summary) end
end

function native.dissector(tvb, pinfo, root)
  local tree, summary = root:add(native, tvb()), {}
  local family = tostring(pinfo.net_src):find(":") and 6 or 4
  local ok, problem = pcall(add_datagram, tree, tvb, family, summary)
  if not ok then
    tree:add_proto_expert_info(malformed, "Malformed: " .. problem)
    summary[#summary + 1] = "[Malformed]"
  end
  pinfo.cols.protocol = "DSDVD"
  pinfo.cols.info = table.concat(summary, ", ")
end

-- Questions between nodes -----------------------------------------------------------------------

local function add_devices(tree, fields, tag, flags)
  local function add(name, at)
    local value = number(fields[at])
    tree:add(q[name], fields[at].range, value)
  end
  add("devices_digest", tag == 0 and 8 or 10)
  if tag == 0 then
    if has_bit(flags, 2) then add("devices_from", 9) end
    return
  end
  add("device_count", 11)
  for _, row in ipairs(array(fields[12])) do
    local address, name = array(row)[1], row[2]
    check(address and address.payload and name and name.payload, "a device is malformed")
    local item = tree:add(q.device, name.payload)
    if address.payload:len() == 4 then item:add(q.device_address, address.payload) end
  end
end

local function add_survey(tree, tvb)
  local start = tvb:len() > HEADER_SIZE and tvb:raw(0, 3)
  check(start == "DQ\1" or BEACONS[start], "not a question or beacon of version 1")
  local size = tvb:len() - HEADER_SIZE - tvb(3, 1):uint()
  check(size > 0, "the trailer is longer than the datagram")
  local fields = array(unpack_value(tvb(HEADER_SIZE, size), 0, 0))
  if BEACONS[start] then
    local function add_count(name, at)
      local value = number(fields[at])
      tree:add(q[name], fields[at].range, value)
    end
    add_count("token", 1)
    add_count("number", 2)
    if start == "DB\1" then add_count("heard", 4) end
    return BEACONS[start]
  end
  local function add(name, at)
    if fields[at] and fields[at].payload then tree:add(q[name], fields[at].payload) end
  end
  local tag = number(fields[1])
  tree:add(q.type, fields[1].range, tag)
  add("nonce", 2)
  add(tag == 2 and "name" or "cookie", 3)
  if tag == 0 then add("name", 4) end
  if tag == 2 then
    add("release", 5)
    tree:add(q.links, array(fields[7]).range, #fields[7])
  end
  local flags = tag ~= 1 and tag <= 2 and fields[6] and number(fields[6]) or 0
  if has_bit(flags, 4) then add_devices(tree, fields, tag, flags) end
  if tag == 0 and has_bit(flags, 2) and not has_bit(flags, 4) then
    tree:add(q.devices_from, fields[6].range, 0)
  end
  if tvb(3, 1):uint() > 0 then tree:add(q.mac, tvb(HEADER_SIZE + size)) end
  return ({ "Question", "Cookie", "Report" })[tag + 1] or "Unknown"
end

function survey.dissector(tvb, pinfo, root)
  local tree = root:add(survey, tvb())
  local ok, result = pcall(add_survey, tree, tvb)
  if not ok then tree:add_proto_expert_info(survey_malformed, "Malformed: " .. result) end
  pinfo.cols.protocol = "DSDVD"
  pinfo.cols.info = ok and result or "[Malformed]"
end

-- ns-3 ------------------------------------------------------------------------------------------

local packetbb = DissectorTable.get("udp.port"):get_dissector(NS3_PORT)

function ns3.dissector(tvb, pinfo, root)
  -- The port belongs to RFC 5444. Hand back whatever has no plausible first hop count.
  local whole = tvb:reported_len() % NS3_RECORD_SIZE == 0 and tvb:len() >= NS3_RECORD_SIZE
  local plausible = tvb:len() >= NS3_RECORD_SIZE and tvb(4, 2):uint() == 0
  if packetbb and not plausible then return packetbb:call(tvb, pinfo, root) end
  local tree = root:add(ns3, tvb())
  for at = 0, tvb:len() - NS3_RECORD_SIZE, NS3_RECORD_SIZE do
    local hops, sequence = tvb(at + 4, 4), tvb(at + 8, 4)
    local unreachable = sequence:uint() % 2 == 1
    local item = tree:add(g.destination, tvb(at, 4))
    item:add(g.hops, hops)
    item:add(g.sequence, sequence)
    item:add(g.unreachable, sequence, unreachable):set_generated()
    local state = unreachable and "unreachable" or ("hops %u"):format(hops:uint())
    item:append_text((", %s, number %u"):format(state, sequence:uint()))
  end
  if not whole then tree:add_proto_expert_info(ns3_malformed, "Malformed: a record is cut short") end
  pinfo.cols.protocol = "DSDV"
  pinfo.cols.info = ("Update (%d)"):format(math.floor(tvb:reported_len() / NS3_RECORD_SIZE))
end

DissectorTable.get("udp.port"):add(NATIVE_PORT, native)
DissectorTable.get("udp.port"):add(SURVEY_PORT, survey)
DissectorTable.get("udp.port"):add(NS3_PORT, ns3)
