//! Finds the header, and what each column holds.

use std::collections::HashSet;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::cell::{compile, is_blank, one_line, pattern, words};
use super::options::{Filter, Options, Role};
use super::sheet::{Row, Sheet};
use super::{address, data_type};
use crate::document::{Mistake, Parsed};

/// The first that matches a heading's words wins. A space stands for the edge of a word.
const HEADINGS: &[(Role, &str)] = &[
    (
        Role::Ignore,
        "default|slave|^ (unit|device) ?id |^ is |^ write f|写功能码|默认|умолчан| end |endadr|конечн|结束",
    ),
    (Role::Device, "service|^ (device( type| kind)?|models?|modell|gerät|модель|型号|机型) $"),
    (Role::Order, "endian|(byte|word) ?(order|swap)|^ order |reihenfolge|порядок|字节序|字序"),
    (Role::Sign, "^ (sign|signed|signed unsigned|signedness|vorzeichen|знак|有无符号) $"),
    (
        Role::Bit,
        "^ bits? (no |nr |number |offset |index |pos[a-z]* )?$|^ бит $|номер бита|^ 位 $|位偏移|位号|比特",
    ),
    (
        Role::Table,
        " function ?codes? |^ (modbus |read )?(function|func|fc|funktion|table) $|funktionscode|(register|object|reg) ?(type|typ|art) |функци|тип регистра|таблица|功能码|寄存器类型",
    ),
    (
        Role::Length,
        " (len|length|size|count|quantity|qty|words|bytes|regs) |(of|num|nb) reg|länge|laenge|anzahl|größe|длина|размер |кол во|количество|长度|个数|数量|字节数|寄存器数",
    ),
    (Role::Formula, "formula|formel|transform|conversion|формула|公式"),
    (
        Role::Scale,
        " scal|factor|faktor|multipl| gain |divis|divid|teiler|skalier|resolution|auflösung|decimals|decimal places|nachkomma|exponent| sf | ratio |coeff|precision|weight|множител|коэф|делител|масштаб|дискретность|系数|倍率|倍数|增益|比例|精度|分辨率|缩放|小数",
    ),
    (
        Role::Values,
        "range|enum|details|^ (values?|options|states|werte?) $|bereich|диапазон|значения|范围|取值",
    ),
    (Role::Access, "access|writ(e?able|e )|^ r ?w |read only|zugriff|доступ|чтение|读写|权限|属性"),
    (Role::Unit, " units? | uom |einheit| ед |единиц|размерность|单位|單位"),
    (Role::Type, "type |typ |format|тип|формат|类型|類型|格式"),
    (Role::Name, "name |bezeichnung|назван|наименован| имя |名称|名稱|变量名"),
    (
        Role::Description,
        " desc|beschreibung|meaning|bedeutung|definition|content|inhalt|описание|назначение|描述|说明|含义|内容|定义",
    ),
    (Role::Notes, " notes? |remark|comment|bemerkung|kommentar|hinweis|примечан|коммент|备注"),
    (
        Role::Address,
        " add?r|address|adresse|register| reg |^ (hex|dec|dez|pdu) $|адрес|регистр|地址|寄存器",
    ),
    (Role::Offset, "offset|versatz|смещение|偏移"),
    (
        Role::Name,
        " (parameter|variable|signal|tag|label|point|item|measurement|measurand) |messwert|datenpunkt|параметр|сигнал|参数|信号|项目",
    ),
];

fn role_of(heading: &str) -> Option<Role> {
    static PATTERNS: LazyLock<Vec<(Role, Regex)>> =
        LazyLock::new(|| HEADINGS.iter().map(|&(role, text)| (role, compile(text))).collect());
    if heading.len() > 200 {
        return None;
    }
    // What stands in brackets only explains: "Size (registers)".
    let bare = heading.split(['(', '[']).next().unwrap_or_default();
    [bare, heading].into_iter().find_map(|text| {
        let text = format!(" {} ", words(text));
        PATTERNS.iter().find(|(_, pattern)| pattern.is_match(&text)).map(|(role, _)| *role)
    })
}

pub(super) struct Header {
    /// The index of the first row below it.
    body: usize,
    headings: Vec<String>,
    roles: Vec<Option<Role>>,
    /// How many kinds of column it names.
    pub known: usize,
}

impl Header {
    fn new(headings: Vec<String>, body: usize, options: &Options) -> Self {
        let mut roles: Vec<_> = headings.iter().map(|heading| role_of(heading)).collect();
        for role in &mut roles {
            role.take_if(|role| *role != Role::Ignore && is_chosen(options, *role));
        }
        for choice in &options.columns {
            if let Some(column) = column_called(&headings, &choice.column) {
                roles[column] = Some(choice.role);
            }
        }
        if !roles.contains(&Some(Role::Address))
            && !is_chosen(options, Role::Address)
            && let Some(offset) = roles.iter_mut().find(|role| **role == Some(Role::Offset))
        {
            *offset = Some(Role::Address);
        }
        let named = roles.iter().zip(&headings).filter(|(_, heading)| !heading.is_empty());
        let kinds: HashSet<_> = named.filter_map(|(role, _)| role.map(|role| role as u8)).collect();
        Self { body, headings, roles, known: kinds.len() }
    }

    fn has_address_in(&self, row: &Row) -> bool {
        let mut columns = self.roles.iter().zip(&row.cells);
        columns.any(|(role, cell)| *role == Some(Role::Address) && address::is_address(cell))
    }
}

fn is_chosen(options: &Options, role: Role) -> bool {
    options.columns.iter().any(|choice| choice.role == role)
}

fn column_called(headings: &[String], name: &str) -> Option<usize> {
    let by_heading =
        headings.iter().position(|heading| heading.to_lowercase() == name.to_lowercase());
    let by_number = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < headings.len());
    by_number().or(by_heading)
}

/// The last row that looks like a header before the first that has an address.
pub(super) fn find(sheet: &Sheet, options: &Options) -> Option<Header> {
    let start = sheet.rows.iter().position(|row| row.line >= options.from_line.unwrap_or(0))?;
    let mut found: Option<Header> = None;
    for (index, row) in sheet.rows.iter().enumerate().skip(start).take(200) {
        if found.as_ref().is_some_and(|header| header.has_address_in(row)) && !is_header(row) {
            return found;
        }
        let names_radix = |cell: &String| pattern!(r"(?i)^(hex|de[cz])[a-z.]*$").is_match(cell);
        let mut headings: Vec<_> = row.cells.iter().map(|cell| one_line(cell)).collect();
        if let Some(above) = &found
            && row.cells.iter().any(names_radix)
        {
            // A second line of the header: "Hex" and "Dec" below "Address".
            headings.resize(headings.len().max(above.headings.len()), String::new());
            for (heading, above) in headings.iter_mut().zip(&above.headings) {
                *heading = one_line(&format!("{above} {heading}"));
            }
        }
        let header = Header::new(headings, index + 1, options);
        let is_data = header.has_address_in(row) && !is_header(row);
        if header.known >= 2 && header.roles.contains(&Some(Role::Address)) && !is_data {
            found = Some(header);
        }
    }
    // Columns that are given by number need no header.
    let width = sheet.rows.iter().map(|row| row.cells.len()).max()?;
    let header = Header::new(vec![String::new(); width], start, options);
    sheet.rows.iter().any(|row| header.has_address_in(row)).then_some(header)
}

fn is_header(row: &Row) -> bool {
    if row.cells.iter().any(|cell| cell.starts_with(|c: char| c.is_ascii_digit())) {
        return false;
    }
    let roles: Vec<_> = row.cells.iter().filter_map(|cell| role_of(cell)).collect();
    roles.len() >= 2 && roles.contains(&Role::Address) && 2 * roles.len() > row.filled().len()
}

/// The rows below a header.
pub(super) struct List {
    pub headings: Vec<String>,
    roles: Vec<Option<Role>>,
    pub titles: Vec<String>,
    pub rows: Vec<Row>,
    /// The line of a later header that has other columns.
    pub other_header: Option<usize>,
}

impl List {
    pub fn new(sheet: &Sheet, header: &Header, options: &Options) -> Parsed<Self> {
        if let Some(line) = sheet.open_quote {
            return Err(Mistake::new(format!("a quote in line {line} is never closed")));
        }
        let (above, below) = sheet.rows.split_at(header.body);
        let titles = above.iter().rev().skip(1).rev().map(|row| row.filled().join(" "));
        let mut list = Self {
            headings: header.headings.clone(),
            roles: header.roles.clone(),
            titles: [sheet.name.clone()].into_iter().chain(titles).collect(),
            rows: Vec::new(),
            other_header: None,
        };
        for choice in &options.columns {
            list.column_called(&choice.column)?;
        }
        for row in below {
            let same = |(at, heading): (usize, &String)| one_line(row.at(at)) == *heading;
            if list.headings.iter().enumerate().all(same) {
                continue;
            }
            if list.other_header.is_none() && is_header(row) {
                list.other_header = Some(row.line);
            }
            list.rows.push(row.clone());
        }
        list.correct_roles(options);
        if list.columns(Role::Address).is_empty() {
            return Err(Mistake::new("no column holds addresses").help("give --column address=…"));
        }
        Ok(list)
    }

    /// "Register" may head types, and "Type" tables: the cells decide.
    fn correct_roles(&mut self, options: &Options) {
        for column in 0..self.roles.len() {
            let chosen = options.columns.iter().map(|it| column_called(&self.headings, &it.column));
            if chosen.into_iter().any(|chosen| chosen == Some(column)) {
                continue;
            }
            let cells: Vec<_> = self.cells(column).collect();
            let mostly = |test: fn(&str) -> bool| {
                2 * cells.iter().filter(|cell| test(cell)).count() > cells.len()
            };
            let addresses = mostly(address::is_address);
            let types = mostly(|cell| data_type::read(cell).is_ok());
            let tables = mostly(|cell| cell.len() > 1 && address::table(cell).is_ok());
            let numbers = mostly(|cell| cell.starts_with(|c: char| c.is_ascii_digit()));
            let all_differ = cells.iter().collect::<HashSet<_>>().len() == cells.len();
            let repeats =
                cells.len() > 2 && 2 * cells.iter().collect::<HashSet<_>>().len() <= cells.len();
            let has_rival = |role| self.columns(role).len() > 1;
            let counts_registers =
                words(&self.headings[column]) == "registers" && has_rival(Role::Address);
            let is_position = self.roles[column] == Some(Role::Offset)
                && (self.rises_with_address(column)
                    || addresses && all_differ && cells.len() == self.rows.len().max(2));
            let has_fixed_point = cells.iter().any(|cell| pattern!(r"(?i)^fix\d$").is_match(cell));
            let role = match self.roles[column] {
                Some(Role::Type) if has_fixed_point && has_rival(Role::Type) => Some(Role::Scale),
                Some(Role::Address) if counts_registers && !all_differ => Some(Role::Length),
                Some(Role::Notes)
                    if repeats
                        && cells.len() == self.rows.len()
                        && cells.iter().all(|cell| *cell == cells[0]) =>
                {
                    None
                }
                Some(Role::Address | Role::Table) | None if types && !numbers && !tables => {
                    Some(Role::Type)
                }
                Some(Role::Address | Role::Type) if tables && !numbers && !types => {
                    Some(Role::Table)
                }
                Some(Role::Type) if !types && has_rival(Role::Type) => None,
                Some(Role::Address) if cells.is_empty() => None,
                Some(Role::Address) if !addresses && !numbers => Some(Role::Name),
                _ if is_position && is_chosen(options, Role::Address) => None,
                _ if is_position => Some(Role::Address),
                Some(Role::Length) if !numbers && all_differ && !cells.is_empty() => {
                    Some(Role::Name)
                }
                role => role,
            };
            if self.roles[column].is_some() || self.columns(Role::Type).is_empty() {
                self.roles[column] = role;
            }
        }
    }

    /// An "Offset" that goes up as the address does is a position, and is not added to the value.
    fn rises_with_address(&self, column: usize) -> bool {
        let number = |row: &Row, at| Some(i64::from(address::read(row.at(at), false)?.number));
        self.columns(Role::Address).into_iter().any(|other| {
            let both = |row: &Row| Some([number(row, other)?, number(row, column)?]);
            let mut rows: Vec<_> = self.rows.iter().filter_map(both).collect();
            rows.dedup();
            let gaps: Vec<_> = rows.iter().map(|[address, offset]| address - offset).collect();
            let alike = gaps.windows(2).filter(|gaps| gaps[0] == gaps[1]).count();
            alike > 0 && 2 * alike + 1 >= gaps.len()
        })
    }

    fn column_called(&self, name: &str) -> Parsed<usize> {
        column_called(&self.headings, name).ok_or_else(|| {
            Mistake::new(format!("there is no column `{name}`"))
                .help(format!("the columns are {}", self.headings.join(", ")))
        })
    }

    /// Keeps the rows whose cell is the text, or lists it among others.
    pub fn keep_only(&mut self, filter: &Filter) -> Parsed<()> {
        let (column, wanted) = (self.column_called(&filter.column)?, filter.text.to_lowercase());
        let matches = |row: &Row| {
            let cell = row.at(column).to_lowercase();
            cell == wanted || cell.split([',', ';', '/', '\n']).any(|part| part.trim() == wanted)
        };
        if !self.rows.iter().any(matches) {
            return Err(Mistake::new(format!("no row has `{}` in that column", filter.text))
                .suggest(&filter.text, self.cells(column).collect::<Vec<_>>()));
        }
        // Titles stay, because they may name the table.
        self.rows.retain(|row| matches(row) || row.filled().len() == 1);
        Ok(())
    }

    pub fn columns(&self, role: Role) -> Vec<usize> {
        (0..self.roles.len()).filter(|&column| self.roles[column] == Some(role)).collect()
    }

    pub fn heading(&self, role: Role) -> &str {
        self.columns(role).first().map_or("", |&column| &self.headings[column])
    }

    /// The cells of a column that say something.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = &str> {
        let rows = self.rows.iter().filter(|row| self.is_ours(row) && row.filled().len() > 1);
        rows.map(move |row| row.at(column)).filter(|cell| !is_blank(cell))
    }

    pub fn is_ours(&self, row: &Row) -> bool {
        self.other_header.is_none_or(|line| row.line < line)
    }

    /// The row's first cell with this role that says something.
    pub fn cell<'a>(&self, row: &'a Row, role: Role) -> &'a str {
        let mut cells = self.columns(role).into_iter().map(|column| row.at(column));
        cells.find(|cell| !is_blank(cell)).unwrap_or_default()
    }

    pub fn unused_columns(&self) -> Vec<&str> {
        let unused = (0..self.roles.len())
            .filter(|&column| self.roles[column].is_none() && self.cells(column).next().is_some());
        unused
            .map(|column| self.headings[column].as_str())
            .filter(|name| !name.is_empty())
            .collect()
    }
}
