mod balance;
mod billing;
mod optimum;
