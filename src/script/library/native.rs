//! How a function of ours takes its arguments, and gives its results or its error.

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use crate::script::host::Stop;

pub enum Failure {
    /// The script's fault, which it gets as a string.
    Refused(String),
    Lua(mlua::Error),
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        Failure::Lua(error)
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        Failure::Lua(stop.into())
    }
}

pub type Outcome<T> = Result<T, Failure>;

pub fn refuse<T>(why: impl Into<String>) -> Outcome<T> {
    Err(Failure::Refused(why.into()))
}

/// Lua's name for the type.
pub fn type_of(value: &Value) -> &'static str {
    match value.type_name() {
        "integer" => "number",
        "lightuserdata" => "userdata",
        name => name,
    }
}

/// One call of a native function. Its arguments count from one, as Lua's errors do.
pub struct Arguments<'a> {
    pub lua: &'a Lua,
    pub name: &'static str,
    pub values: MultiValue,
}

impl Arguments<'_> {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// `None` for nil too.
    pub fn get(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    pub fn bad<T>(&self, position: usize, why: &str) -> Outcome<T> {
        refuse(format!("bad argument #{position} to '{}' ({why})", self.name))
    }

    pub fn mistyped<T>(&self, position: usize, expected: &str) -> Outcome<T> {
        let got = self.values.get(position - 1).map_or("no value", type_of);
        self.bad(position, &format!("{expected} expected, got {got}"))
    }

    pub fn as_number(&self, position: usize) -> mlua::Result<Option<f64>> {
        self.lua.coerce_number(self.get(position).cloned().unwrap_or_default())
    }

    pub fn as_string(&self, position: usize) -> mlua::Result<Option<LuaString>> {
        self.lua.coerce_string(self.get(position).cloned().unwrap_or_default())
    }

    pub fn number(&self, position: usize) -> Outcome<f64> {
        self.as_number(position)?.map_or_else(|| self.mistyped(position, "number"), Ok)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Outcome<i64> {
        if self.get(position).is_none() { Ok(default) } else { Ok(self.number(position)? as i64) }
    }

    pub fn string(&self, position: usize) -> Outcome<LuaString> {
        self.as_string(position)?.map_or_else(|| self.mistyped(position, "string"), Ok)
    }
}

pub struct Library<'a> {
    pub lua: &'a Lua,
    pub table: Table,
}

impl<'a> Library<'a> {
    pub fn new(lua: &'a Lua) -> mlua::Result<Self> {
        Ok(Self { lua, table: lua.create_table()? })
    }

    /// The function returns whether it worked, and then its results or its error.
    pub fn add<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Arguments) -> Outcome<R> + 'static,
    ) -> mlua::Result<()> {
        let function = self.lua.create_function(move |lua, values| {
            match body(&Arguments { lua, name, values }) {
                Ok(results) => (true, results).into_lua_multi(lua),
                Err(Failure::Refused(why)) => (false, why).into_lua_multi(lua),
                Err(Failure::Lua(error)) => Err(error),
            }
        })?;
        self.table.raw_set(name, function)
    }
}
