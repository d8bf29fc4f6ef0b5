--!strict
-- Builds what a script sees: the globals of Redis's Lua 5.1, all read-only.

type Procedure = (...any) -> ...any
type Library = { [string]: any }

local native: Library = ...
local pcall, xpcall = pcall, xpcall
local MEMORY_ERROR = "not enough memory"

-- The line of the script from which the running function was reached.
local function script_line(): number
	for level = 2, 12 do
		local source, line = debug.info(level, "sl")
		if source == "user_script" then
			return line
		end
	end
	return 1
end

local function raise(text: string)
	error(`user_script:{script_line()}: {text}`, 0)
end

-- An error from Rust would reach a script as userdata. So a native function returns whether it
-- worked, and then its results or its error.
local function results(worked: boolean, ...: any): ...any
	if not worked then
		raise(...)
	end
	return ...
end

local function raising(procedure: Procedure): Procedure
	return function(...: any): ...any
		return results(procedure(...))
	end
end

local function library_of(natives: Library): Library
	local library = {}
	for name, value in natives do
		library[name] = if type(value) == "function" then raising(value) else value
	end
	return library
end

-- No script may hide that it ran out of memory, since the server may start it again with more.
local function watched(worked: boolean, ...: any): (boolean, ...any)
	if not worked and (...) == MEMORY_ERROR then
		native.outgrew_memory()
	end
	return worked, ...
end

local function as_text(problem: any): any
	if type(problem) == "userdata" and string.find(tostring(problem), MEMORY_ERROR, 1, true) then
		return MEMORY_ERROR
	end
	return problem
end

local function unwrapped(worked: boolean, ...: any): (boolean, ...any)
	if worked then
		return worked, ...
	end
	local problem = as_text((...))
	if type(problem) == "table" and type(problem.err) == "string" then
		problem = problem.err
	end
	return watched(false, problem)
end

local function protected_call(...: any): (boolean, ...any)
	return unwrapped(pcall(...))
end

local function handled_call(procedure: Procedure, handler: Procedure): (boolean, ...any)
	return watched(xpcall(procedure, function(problem: any): any
		return handler(select(2, watched(false, as_text(problem))))
	end))
end

local function redis_library(): Library
	local redis = table.clone(native.redis_constants)

	for name, procedure in native.redis do
		redis[name] = function(...: any): any
			local worked, result = procedure(...)
			if not worked then
				error({ err = `ERR {result}` })
			end
			return result
		end
	end

	local BAD_ARGUMENT = "ERR wrong number or type of arguments"

	function redis.error_reply(text: any, ...: any): Library
		if type(text) ~= "string" or select("#", ...) > 0 then
			return { err = BAD_ARGUMENT }
		end
		local bare = string.gsub(text, "^%-", "")
		return { err = if string.find(bare, " ", 1, true) then bare else `ERR {bare}` }
	end

	function redis.status_reply(text: any, ...: any): Library
		if type(text) ~= "string" or select("#", ...) > 0 then
			return { err = BAD_ARGUMENT }
		end
		return { ok = text }
	end

	function redis.replicate_commands(): boolean
		return true
	end

	-- As in Redis when no debugger is attached.
	function redis.breakpoint(): boolean
		return false
	end

	function redis.debug() end

	return redis
end

local function bit_library(): Library
	-- Adding this rounds to the nearest integer, as LuaBitOp does.
	local ROUNDER = 2 ^ 52 + 2 ^ 51

	local function word(name: string, position: number, value: any): number
		local number = tonumber(value)
		if not number then
			local got = if value == nil then "no value" else type(value)
			raise(`bad argument #{position} to '{name}' (number expected, got {got})`)
		end
		local sum = (number :: number) + ROUNDER
		if sum >= 2 ^ 52 and sum < 2 ^ 53 then
			return (sum - ROUNDER) % 2 ^ 32
		end
		-- It takes the low bits of that sum, even where they are no longer those of the integer.
		return (string.unpack("<I4", string.pack("<d", sum)))
	end

	local function signed(bits: number): number
		return if bits >= 2 ^ 31 then bits - 2 ^ 32 else bits
	end

	local bit: Library = {}
	local unary = { tobit = bit32.bor, bnot = bit32.bnot, bswap = bit32.byteswap }
	for name, operation in unary do
		bit[name] = function(value: any): number
			return signed(operation(word(name, 1, value)))
		end
	end
	for name, operation in { band = bit32.band, bor = bit32.bor, bxor = bit32.bxor } do
		bit[name] = function(first: any, ...: any): number
			local bits = word(name, 1, first)
			for index = 1, select("#", ...) do
				bits = operation(bits, word(name, index + 1, (select(index, ...))))
			end
			return signed(bits)
		end
	end
	local shifts = {
		lshift = bit32.lshift,
		rshift = bit32.rshift,
		arshift = bit32.arshift,
		rol = bit32.lrotate,
		ror = bit32.rrotate,
	}
	for name, operation in shifts do
		bit[name] = function(value: any, places: any): number
			return signed(operation(word(name, 1, value), word(name, 2, places) % 32))
		end
	end

	function bit.tohex(value: any, width: any): string
		local digits = if width == nil then 8 else signed(word("tohex", 2, width))
		local text = string.format(if digits < 0 then "%08X" else "%08x", word("tohex", 1, value))
		return string.sub(text, 9 - math.min(math.abs(digits), 8))
	end

	return bit
end

local function json_library(is_own: boolean): Library
	local cjson = library_of(native.json(is_own))
	function cjson.new(): Library
		return json_library(true)
	end
	return cjson
end

local function with(library: Library, changes: Library): Library
	local copy = table.clone(library)
	for name, value in changes do
		copy[name] = value
	end
	return copy
end

local globals: Library = {}

local function load_text(code: string, name: string?): (Procedure?, string?)
	return native.compile(code, name or "string", globals)
end

local function load_pieces(reader: () -> string?, name: string?): (Procedure?, string?)
	local pieces = {}
	for piece in reader do
		if piece == "" then
			break
		end
		table.insert(pieces, piece)
	end
	return load_text(table.concat(pieces), name)
end

local function resumed(worked: boolean, ...: any): (boolean, ...any)
	if worked then
		return worked, ...
	end
	return watched(false, as_text((...)))
end

local function resume(...: any): (boolean, ...any)
	return resumed(coroutine.resume(...))
end

-- Luau's own compares a long separator again at every byte, and cannot be interrupted.
local function split(text: string, separator: string?): { string }
	if type(text) ~= "string" or type(separator) ~= "string" or #separator <= native.SHORT_NEEDLE then
		return string.split(text, separator)
	end
	local pieces, start = {}, 1
	while true do
		local first, last = native.string.find(text, separator, start, true)
		table.insert(pieces, string.sub(text, start, if first then first - 1 else -1))
		if not first then
			return pieces
		end
		start = last + 1
	end
end

local function wrap(procedure: Procedure): Procedure
	local thread = coroutine.create(procedure)
	local function passed(worked: boolean, ...: any): ...any
		if not worked then
			error((...), 0)
		end
		return ...
	end
	return function(...: any): ...any
		return passed(resume(thread, ...))
	end
end

local KEPT = "assert error gcinfo getmetatable ipairs next pairs rawequal rawget rawset select "
	.. "setmetatable tonumber tostring type unpack"
for name in string.gmatch(KEPT, "%S+") do
	globals[name] = _G[name]
end
globals._G = globals
globals._VERSION = "Lua 5.1"
globals.pcall = protected_call
globals.xpcall = handled_call
globals.loadstring = load_text
globals.load = load_pieces
globals.string = with(with(string, native.string), { split = split })
globals.table = with(table, native.table)
globals.os = { clock = os.clock }
globals.coroutine = with(coroutine, { resume = resume, wrap = wrap })
globals.math = with(math, with(library_of(native.math), { mod = math.fmod, log = native.log }))
globals.redis = redis_library()
globals.server = globals.redis
globals.bit = bit_library()
globals.cjson = json_library(false)
globals.cmsgpack = library_of(native.msgpack)
globals.struct = library_of(native.struct)

-- A script may ask for a collection, and may not tune the collector for those after it.
function globals.collectgarbage(option: string?): any
	if option == "count" or option == "step" then
		return collectgarbage(option)
	end
	if option == nil or option == "collect" then
		collectgarbage("collect")
	end
	return 0
end

local string_metatable: any = getmetatable("")
string_metatable.__index = globals.string
table.freeze(string_metatable)
for _, value in globals do
	if type(value) == "table" and value ~= globals and not table.isfrozen(value) then
		table.freeze(value)
	end
end
local constants = table.clone(globals)

-- The server sets these two for each run.
globals.KEYS = false
globals.ARGV = false

local guard: Library = {}
function guard.__index(_: any, name: any)
	raise(`Script attempted to access nonexistent global variable '{name}'`)
end
table.freeze(setmetatable(globals, guard))
guard.__metatable = false

local failed_line = 1

local function describe(problem: any): string
	failed_line = script_line()
	problem = as_text(problem)
	if type(problem) == "table" then
		local text = rawget(problem, "err")
		return if type(text) == "string" then text else "ERR unknown error"
	end
	if problem == MEMORY_ERROR then
		return MEMORY_ERROR
	end
	return "ERR " .. string.gsub(tostring(problem), "attempt( to modify a readonly)", "Attempt%1")
end

local function explain(problem: string): (string, number)
	local line = failed_line
	failed_line = 1
	if problem == MEMORY_ERROR then
		native.outgrew_memory()
		return native.OUT_OF_MEMORY, line
	end
	return problem, line
end

return globals, constants, describe, explain
