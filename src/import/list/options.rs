//! What the user can say about a list.

use clap::ValueEnum;

use crate::model::Table;

#[derive(clap::Args, Default)]
pub(crate) struct Options {
    /// The number that the list gives address 0: 0, 1, 40001 or 40000. 40001 implies 30001, 10001
    /// and 1 for the other tables
    #[arg(long, value_name = "NUMBER", value_parser = base)]
    pub(super) base: Option<Base>,
    /// The addresses are hexadecimal, though nothing marks them so
    #[arg(long)]
    pub(super) hex: bool,
    /// The table of rows that name none: holding, input, coil or discrete
    #[arg(long, value_parser = table)]
    pub(super) table: Option<Table>,
    /// What a number in the scale column means
    #[arg(long, value_name = "MEANING")]
    pub(super) scale: Option<ScaleMeaning>,
    /// The word order of rows that name none
    #[arg(long, value_parser = ["ABCD", "CDAB", "BADC", "DCBA"], ignore_case = true)]
    pub(super) order: Option<String>,
    /// What a column holds, by its heading or its number from 1, such as address=Ref or unit=4
    #[arg(long = "column", value_name = "ROLE=COLUMN", value_parser = column)]
    pub(super) columns: Vec<ColumnChoice>,
    /// Only the rows that have this text in this column, such as model=B23
    #[arg(long, value_name = "COLUMN=TEXT", value_parser = filter)]
    pub(super) only: Vec<Filter>,
    /// The sheet of a workbook, by its name or its number from 1
    #[arg(long)]
    pub(super) sheet: Option<String>,
    /// Look for the header from this line on
    #[arg(long, value_name = "LINE")]
    pub(super) from_line: Option<usize>,
    /// The code page of a file that is not Unicode, such as windows-1252, windows-1251 or gbk
    #[arg(long)]
    pub(super) encoding: Option<String>,
    /// The character between cells, if it is not found
    #[arg(long, value_name = "CHARACTER")]
    pub(super) separator: Option<char>,
    /// The decimal mark, for numbers such as 1,000
    #[arg(long, value_name = "MARK")]
    pub(super) decimal: Option<DecimalMark>,
}

/// How a list numbers the first address of a table.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Base {
    pub first: u32,
    /// The leading digit names the table, as in 40001.
    pub has_table_digit: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum ScaleMeaning {
    /// The register is multiplied by it
    Factor,
    /// The register is divided by it
    Divisor,
    /// A power of ten: -1 means 0.1
    Exponent,
    /// Decimal places: 1 means 0.1
    Decimals,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum DecimalMark {
    Point,
    Comma,
}

/// What a column holds.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Role {
    Address,
    Name,
    Description,
    Notes,
    Type,
    Sign,
    Table,
    Length,
    Bit,
    Order,
    Scale,
    Offset,
    Formula,
    Unit,
    Values,
    Access,
    Device,
    Ignore,
}

#[derive(Clone)]
pub(super) struct ColumnChoice {
    pub role: Role,
    pub column: String,
}

#[derive(Clone)]
pub(super) struct Filter {
    pub column: String,
    pub text: String,
}

fn base(text: &str) -> Result<Base, &'static str> {
    match text.parse() {
        Ok(first @ (0 | 1)) => Ok(Base { first, has_table_digit: false }),
        Ok(number @ (30_000 | 30_001 | 40_000 | 40_001 | 400_000 | 400_001)) => {
            Ok(Base { first: number % 10, has_table_digit: true })
        }
        _ => Err("it is 0, 1, 40001 or 40000"),
    }
}

fn table(text: &str) -> Result<Table, &'static str> {
    let found = Table::ALL.into_iter().find(|table| table.name().eq_ignore_ascii_case(text));
    found.ok_or("it is holding, input, coil or discrete")
}

fn column(text: &str) -> Result<ColumnChoice, String> {
    let (role, column) = text.split_once('=').ok_or("write it as address=Ref or unit=4")?;
    let role = Role::from_str(role.trim(), true).map_err(|_| {
        let roles = Role::value_variants().iter().filter_map(Role::to_possible_value);
        let names: Vec<_> = roles.map(|role| role.get_name().to_owned()).collect();
        format!("the roles are {}", names.join(", "))
    })?;
    Ok(ColumnChoice { role, column: column.trim().into() })
}

fn filter(text: &str) -> Result<Filter, &'static str> {
    let (column, text) = text.split_once('=').ok_or("write it as model=B23")?;
    Ok(Filter { column: column.trim().into(), text: text.trim().into() })
}
