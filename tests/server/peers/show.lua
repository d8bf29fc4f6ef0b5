-- Runs ARGV[1], and spells out its results with their types, which a reply would blur.
local function show(value)
    if type(value) == 'string' then return "'" .. value .. "'" end
    if type(value) == 'number' then return tostring(value) .. '=' .. string.format('%.17g', value) end
    if type(value) == 'boolean' then return tostring(value) end
    if type(value) ~= 'table' then return type(value) end
    local entries = {}
    for key, item in pairs(value) do entries[#entries + 1] = show(key) .. ':' .. show(item) end
    table.sort(entries)
    return '{' .. table.concat(entries, ' ') .. '}'
end

local function show_all(worked, ...)
    if not worked then return 'an error' end
    local shown = {}
    for index = 1, select('#', ...) do shown[index] = show((select(index, ...))) end
    return table.concat(shown, ', ')
end

local script = loadstring(ARGV[1], '=line')
return script and show_all(pcall(script)) or 'an error'
